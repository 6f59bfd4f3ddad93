import asyncio

import pytest

from activity_service.queues.tables import TRIGGER
from activity_service.tables import TABLES
from activity_service.times import DAY, HOUR, SECOND, system_clock
from tests.queues.calls import claim
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import answer, create, listing, moment, read, refusal, uuids
from tests.web.marks import on_one_store

LINK = "/v1/triggers/fork"
TEMPLATE = {"queue": "sync", "data": {"upstream": "octo/cat"}}


def runs(api):
    return listing(api, f"{LINK}/requests", {"limit": 2})


def just_after_midnight():
    return ShiftedClock((DAY - system_clock() % DAY) / SECOND + 60)


async def test_bare_post_on_the_hook_and_the_run_route_each_enqueue_a_run(serve, store):
    api = await serve(api_keys="admin:a,write:w", access_log=True)
    refusal(await api.put(LINK, json={"request": TEMPLATE}, key="w"), 403)
    made = answer(await api.put(LINK, json={"request": TEMPLATE}, key="a"), 201)
    hooked = await api.post(made["hook_url"])
    assert set(answer(hooked, 201)) == {"uuid", "state", "queue", "trigger", "created"}
    assert hooked.headers["Operation-Location"] == f"{api.url}/v1/operations/{hooked.json['uuid']}"
    run = answer(await api.post(f"{LINK}/run", key="w"), 201)
    assert (run["trigger"], run["ttl"]) == ({"name": "fork", "type": "MANUAL"}, 86400)
    assert run["data"]["upstream"] == "octo/cat"
    api.session.headers["Authorization"] = "Bearer a"
    await create(api, queue="sync", trigger=run["trigger"])
    assert uuids(await runs(api)) == [run["uuid"], hooked.json["uuid"]]
    secret = made.pop("hook_url").rpartition("/")[2]
    assert await listing(api, "/v1/triggers") == [made] == [answer(await api.get(LINK))]
    assert secret not in str([row for table in TABLES async for row in store.walk_all(table)])


async def test_hook_stays_through_a_put_and_out_of_the_log_and_ends_when_rotated_disabled_or_deleted(spawn):
    api = await spawn("--access-log")
    old = answer(await api.put(LINK, json={"request": TEMPLATE}), 201)["hook_url"]
    assert "hook_url" not in answer(await api.put(LINK, json={"request": TEMPLATE | {"ttl": 0}}))
    assert (await read(api, answer(await api.post(old, data="any=thing"), 201)))["ttl"] == 0
    new = answer(await api.post(f"{LINK}/rotate"))["hook_url"]
    refusal(await api.post(old), 404)
    await api.put(LINK, json={"request": TEMPLATE, "enabled": False})
    for url in (new, f"{LINK}/run"):
        refusal(await api.post(url), 409, "trigger_disabled")
    assert len(await runs(api)) == 1
    assert (await api.delete(LINK)).status == 204
    refusal(await api.post(new), 404)
    assert await listing(api, "/v1/triggers") == []
    await api.stop()
    assert "/v1/hooks/" in api.log
    assert not any(url.rpartition("/")[2] in api.log for url in (old, new))


async def test_templates_secrets_reach_only_the_worker_and_outlast_an_edit(api):
    template = TEMPLATE | {"secrets": {"token": "hunter2"}, "headers": {"Authorization": "hunter2"}}
    made = await api.put(LINK, json={"request": template})
    assert "hunter2" not in made.text
    for edit, secrets in (({}, {"token": "hunter2"}), ({"secrets": None}, None)):
        answer(await api.put(LINK, json=made.json | {"request": made.json["request"] | edit}))
        await api.post(f"{LINK}/run")
        assert (await claim(api))[0]["secrets"] == secrets


async def test_schedule_enqueues_once_a_tick_for_the_whole_cluster(serve):
    api, _ = await asyncio.gather(serve(), serve())
    await api.put(LINK, json={"request": TEMPLATE, "schedule": "* * * * * *"})

    async def three():
        return len(await runs(api)) >= 3

    await eventually(three, every=0.2)
    assert (
        answer(await api.put(LINK, json={"request": TEMPLATE, "schedule": "* * * * * *", "enabled": False}))["next_run"]
        is None
    )
    found = await runs(api)
    assert {run["trigger"]["type"] for run in found} == {"AUTOMATIC"}
    assert len({moment(run["created"]).replace(microsecond=0) for run in found}) == len(found)


async def test_ticks_missed_in_an_outage_become_one_run_even_if_the_follower_fails_midway(serve, store):
    clock, faulty = just_after_midnight(), FaultyStore(store)
    api = await serve(clock=clock, followers=False)
    made = answer(await api.put(LINK, json={"request": TEMPLATE, "schedule": "@hourly"}), 201)
    assert made["next_run"].endswith("T01:00:00.000000Z")
    clock.advance(5 * HOUR / SECOND)
    failure = faulty.fail("write", "trigger_index")
    await serve(faulty, clock=clock)

    async def moved_on():
        return answer(await api.get(LINK))["next_run"].endswith("T06:00:00.000000Z")

    await eventually(moved_on)
    assert failure.calls
    assert len(await runs(api)) == 1


async def test_tick_is_passed_over_while_the_entity_is_busy(serve):
    clock = just_after_midnight()
    api = await serve(clock=clock)
    await api.put(LINK, json={"request": TEMPLATE | {"exclusive": "upstream"}, "schedule": "@hourly"})
    answer(await api.post(f"{LINK}/run"), 201)
    assert "on_conflict" not in refusal(await api.post(f"{LINK}/run"), 409, "entity_busy")["detail"]
    refusal(await api.post(f"{LINK}/run", json={"data": {}}), naming="data")
    clock.advance(3600)

    async def moved_on():
        return answer(await api.get(LINK))["version"] == 2

    await eventually(moved_on)
    assert len(await runs(api)) == 1


@on_one_store
@pytest.mark.parametrize(
    ("body", "naming"),
    [
        ({}, "request"),
        ({"request": {}}, "queue"),
        ({"request": TEMPLATE | {"stat": 1}}, "stat"),
        ({"request": TEMPLATE | {"state": 2}}, "state"),
        ({"request": TEMPLATE | {"deadline": "2030-01-01T00:00:00Z"}}, "timeout"),
        ({"request": TEMPLATE | {"exclusive": "nothing"}}, "exclusive"),
        ({"request": {"queue": "q", "data": {"indices": ["a"], "a": {}}}}, "object"),
        *(({"request": TEMPLATE, "schedule": text}, "schedule") for text in ("", "61 * * * *", "0 0 30 2 *", "soon")),
    ],
)
async def test_bad_trigger_is_refused_when_it_is_saved(api, store, body, naming):
    refusal(await api.put(LINK, json=body), naming=naming)
    assert await store.walk(TRIGGER, after=None, limit=1) == []
