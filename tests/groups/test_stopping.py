"""A group's slots, the ways in which it stops early, and its retry."""

import asyncio

import pytest

from activity_service.groups import chores
from activity_service.groups.tables import CHORE
from activity_service.tracking.tables import REQUEST
from tests.groups.calls import add, counted, ended, members, seal, start
from tests.queues.calls import claim, release, report
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, path, read, refusal, update, uuids
from tests.tracking.entities.test_lines import QUICK, line

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)

FAILURE = {"state": 2, "error": {"code": "io"}}


async def test_max_running_can_be_held_and_raised(serve):
    one, other = [await serve(followers=False) for _ in range(2)]
    group = await start(one, max_running=1)
    jobs = await add(one, group, 5, queue="sync")
    assert [each["blocked_by"] for each in jobs] == [None] + ["group"] * 4
    assert await line(one, jobs[-1]) == uuids(jobs)
    await update(other, group, group={"max_running": 0})
    (held,) = await claim(one, limit=9)
    answer(await report(one, held, state=2))
    assert refusal(await one.put(path(jobs[1]), json={"state": 1}), 409, "entity_busy")["holder"] == group["uuid"]
    await update(other, group, group={"max_running": 3})
    assert sorted(uuids(await claim(one, limit=9))) == sorted(uuids(jobs[1:4]))


async def test_no_more_fail_than_the_bound_even_if_each_is_gone_at_once(serve):
    apis = [await serve(**QUICK) for _ in range(2)]
    group = await start(apis[0], max_running=3, stop_after=4)
    answer(await apis[0].post("/v1/batch", json={"items": [{"parent": group["uuid"], "queue": "sync"}] * 30}))
    await seal(apis[0], group)

    async def fail_all(api):
        while not (await read(api, group))["outcome"]:
            for job in await claim(api, wait=0.2):
                answer(await report(api, job, **FAILURE))
                await api.delete(path(job))

    await asyncio.gather(*map(fail_all, apis * 2))
    outcome, code, (total, in_flight, _, failed, canceled) = await ended(apis[0], group)
    assert (outcome, code, total, in_flight, failed + canceled) == ("failed", "too_many_failures", 30, 0, 30)
    assert 4 <= failed <= 4 + 3 - 1


async def test_stop_lets_running_members_finish_their_attempt_and_cancels_the_rest(api):
    group = await start(api, stop_after=1)
    await add(api, group, 4, queue="sync")
    failing, backing_off, finishing, coming_back = await claim(api, limit=4, lease=1000)
    (unclaimed,), (waiting,), (running,) = (
        await add(api, group, queue="sync"),
        await add(api, group),
        await add(api, group, state=1),
    )
    answer(await release(api, backing_off, delay=1000))
    answer(await report(api, failing, **FAILURE))
    assert (await counted(api, group, 7, 3, 0, 1, 3))["group"]["stopping"]
    assert sorted(uuids(await members(api, group, outcome="canceled"))) == sorted(
        uuids([backing_off, unclaimed, waiting])
    )
    refusal(await api.post(REQUESTS, json={"parent": group["uuid"]}), 409, "group_closed", "stopping")
    answer(await report(api, finishing, state=2))
    answer(await release(api, coming_back))
    assert await claim(api) == []
    await update(api, running, state=2)
    assert await ended(api, group) == ("failed", "too_many_failures", (7, 0, 2, 1, 4))
    assert (await read(api, coming_back))["error"]["code"] == "group_stopped"


@on_one_store
async def test_group_that_is_never_sealed_stops(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock)
    group = await start(api, seal_within=100)
    await add(api, group)
    (running,) = await add(api, group, state=1)
    clock.advance(101)
    refusal(await api.put(path(group), json={"group": {"sealed": True}}), 409, "group_closed", "100 seconds")
    await update(api, running, state=2)
    assert await ended(api, group) == ("failed", "never_sealed", (2, 0, 1, 0, 1))


@pytest.mark.parametrize("how", ["canceled", "failed", "deleted", "overdue"])
async def test_group_that_ends_early_gives_out_no_member_and_cancels_them_all(serve, monkeypatch, how):
    monkeypatch.setattr(chores, "_PAGE", 2)
    clock = ShiftedClock()
    one, other = [await serve(clock=clock, followers=False) for _ in range(2)]
    group = await create(one, group={"max_running": 3}, timeout=100)
    jobs, outsider = await add(one, group, 5, queue="sync"), await create(one, queue="sync")
    await claim(other, lease=1000)
    if how == "overdue":
        clock.advance(101)
    else:
        await (one.delete(path(group)) if how == "deleted" else update(one, group, state=2, outcome=how))
    assert uuids(await claim(other, limit=9)) == [outsider["uuid"]]
    if how == "canceled":
        refusal(await one.post(f"{path(group)}/retry"), 409, "not_retryable", "in flight")

    await serve(clock=clock)
    for job in jobs:
        assert answer(await one.get(path(job), params={"wait": 30}))["error"]["code"] == "group_stopped"
    if how != "deleted":
        await counted(one, group, 5, 0, 0, 0, 5)


async def test_retry_of_a_group_runs_what_failed_and_has_no_retry_yet(api, monkeypatch):
    monkeypatch.setattr(chores, "_PAGE", 2)
    group = await create(api, display_message="Patch", group={"max_running": 9, "tolerate": 1})
    own = {"exclusive": "host", "concurrency": {"per": "host", "max": 1}, "secrets": {"old": 1}}
    jobs = [(await add(api, group, queue="sync", data={"host": at}, **own))[0] for at in range(4)]
    (unqueued,) = await add(api, group)
    await seal(api, group)
    for member, outcome in zip([*jobs, unqueued], ("failed", "canceled", "failed", "succeeded", "failed"), strict=True):
        await update(api, member, state=2, outcome=outcome)
    await ended(api, group)
    assert answer(await api.post(f"{path(jobs[2])}/retry", json={"secrets": {}}), 201)["parent"] is None
    busy = await create(api, exclusive="host", data={"host": 0})

    refusal(await api.post(f"{path(group)}/retry"), 409, "secrets_erased")
    retry = answer(await api.post(f"{path(group)}/retry", json={"secrets": {"new": "hunter2"}}), 201)
    assert (retry["retry_of"], retry["display_message"], retry["group"]["tolerate"]) == (group["uuid"], "Patch", 1)
    assert "hunter2" not in str(retry)
    assert answer(await api.post(f"{path(group)}/retry"))["uuid"] == retry["uuid"]
    await counted(api, retry, 2, 2, 0, 0, 0)
    found = {each["retry_of"]: each for each in await members(api, retry)}
    assert found.keys() == set(uuids(jobs[:2]))
    assert (found[jobs[0]["uuid"]]["blocked_by"], found[jobs[0]["uuid"]]["concurrency"]) == (
        "entity",
        own["concurrency"],
    )
    await update(api, busy, state=2)
    for _ in range(3):
        (job,) = await claim(api, wait=20)
        assert job["secrets"] == ({"new": "hunter2"} if job["parent"] else {})
        answer(await report(api, job, state=2))
    assert await ended(api, retry) == ("succeeded", None, (2, 0, 2, 0, 0))
    assert (await api.service.tracker.read(retry["uuid"])).group.secrets is None


@on_one_store
async def test_retry_fails_if_a_member_cannot_be_made_again(api):
    group = await start(api)
    await add(api, group, queue="sync", body="x" * 600_000, **FAILURE)
    await seal(api, group)
    await ended(api, group)
    retry = answer(await api.post(f"{path(group)}/retry", json={"secrets": {"a": "x" * 600_000}}), 201)
    assert (await ended(api, retry))[:2] == ("failed", "too_large")


async def test_cancel_that_commits_after_a_later_sweep_still_cancels_the_members(serve, store, monkeypatch):
    faulty, stepped, step = FaultyStore(store), [], chores.Chores.step

    async def noting(own, life, progress):
        await step(own, life, progress)
        stepped.append(own)

    async def no_chore_is_left():
        return stepped and not [row async for row in store.walk_all(CHORE)]

    monkeypatch.setattr(chores.Chores, "step", noting)
    monkeypatch.setattr(chores.Chores, "sweep", lambda *_: asyncio.sleep(0))  # The next one is hours away.
    api = await serve(faulty, settle_time=60)
    group = await start(api)
    (member,) = await add(api, group)
    await counted(api, group, 1, 1, 0, 0, 0)
    hold = faulty.hold("swap", REQUEST)
    canceling = asyncio.create_task(update(api, group, state=2, outcome="canceled"))
    await hold.reached()
    await eventually(no_chore_is_left)
    await stepped[0].sweep_groups([await store.get(REQUEST, (group["uuid"],))])
    await eventually(no_chore_is_left)
    hold.release()
    await canceling
    assert answer(await api.get(path(member), params={"wait": 20}))["outcome"] == "canceled"
