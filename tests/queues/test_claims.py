import asyncio

import pytest

from activity_service.tables import TABLES
from activity_service.times import SECOND, format_time
from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from tests.queues.calls import claim, release, report
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, find, fresh, listing, path, read, refusal, update, uuids
from tests.web.marks import on_one_store


@pytest.fixture
def clock():
    return ShiftedClock()


@pytest.fixture
async def api(serve, clock):
    """With no follower, so that nothing but the calls can have done it."""
    return await serve(clock=clock, followers=False)


async def test_work_is_claimed_oldest_first_from_its_own_queue_on_any_instance(serve):
    instances = [await serve(), await serve()]
    jobs = [await create(instances[0], queue="sync") for _ in range(12)]
    await create(instances[0], queue="other/queue")
    claimed = [job for number in range(4) for job in await claim(instances[number % 2])]
    claimed += await claim(instances[0], limit=100)
    assert uuids(claimed) == uuids(jobs)
    assert {(job["state"], job["attempt"], job["max_attempts"]) for job in claimed} == {(1, 1, 3)}
    assert answer(await instances[1].post("/v1/queues/sync/claim")) == {"items": [], "next_cursor": None}
    assert await listing(instances[1], "/v1/queues", {"limit": 1}) == ["other/queue", "sync"]
    assert await listing(instances[1], "/v1/indices") == ["state"]


async def test_each_job_goes_to_one_of_many_workers(serve):
    instances = [await serve(), await serve()]
    jobs = await asyncio.gather(*(create(instances[0], queue="sync") for _ in range(60)))

    async def work(api):
        done = []
        while claimed := await claim(api, limit=2):
            done += [answer(await report(api, job, state=2)) for job in claimed]
        return done

    done = [job for each in await asyncio.gather(*(work(instances[n % 2]) for n in range(16))) for job in each]
    assert sorted(uuids(done)) == sorted(uuids(jobs))
    assert {job["attempt"] for job in done} == {1}


@on_one_store
async def test_workers_of_one_instance_never_race(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False)
    for _ in range(16):
        await create(api, queue="sync")
    faulty.calls.clear()
    assert all(await asyncio.gather(*(claim(api) for _ in range(16))))
    assert faulty.count("swap", REQUEST) == 16


async def test_secrets_and_the_token_show_only_in_the_claim_and_secrets_end_with_the_work(api, store):
    body = {"uuid": fresh(), "queue": "sync", "secrets": {"github": "hunter2"}}
    posted = await api.post(REQUESTS, json=body)
    (job,) = await claim(api)
    assert job["secrets"] == {"github": "hunter2"}
    replies = [posted, await report(api, job, progress=5), await api.get(path(job)), await api.get(REQUESTS)]
    assert not any(secret in reply.text for reply in replies for secret in ("hunter2", job["lease"]["token"]))
    answer(await api.put(path(job), json=job | {"state": 2}, headers={"Lease-Token": job["lease"]["token"]}))
    stored = str([row for table in TABLES async for row in store.walk_all(table)])
    assert job["uuid"] in stored
    assert "hunter2" not in stored
    assert job["lease"]["token"] not in stored
    answer(await api.post(REQUESTS, json=body))


async def test_lease_that_runs_out_frees_the_work_and_its_token_is_refused(api, clock):
    await create(api, queue="sync")
    (first,) = await claim(api, lease=10)
    clock.advance(11)
    refusal(await report(api, first, progress=1), 409, "lease_lost")
    (second,) = await claim(api)
    assert (second["state"], second["attempt"], second["started"]) == (1, 2, first["started"])
    refusal(await report(api, first, state=2), 409, "lease_lost")
    done = answer(await report(api, second, state=2, result=1))
    assert done["lease"] is None
    clock.advance(100)
    assert answer(await report(api, second, state=2, result=1)) == done
    refusal(await report(api, first, state=2, result=1), 409, "lease_lost")
    refusal(await report(api, second, state=2, result=2), 409, "already_complete")


async def test_each_report_renews_the_lease_and_another_writers_note_changes_nothing(api, clock):
    await create(api, queue="sync")
    (job,) = await claim(api, lease=10)
    for fields in ({}, {"data": {"step": 1}}):
        clock.advance(8)
        renewed = answer(await report(api, job, **fields))
        assert await claim(api) == []
    noted = await update(api, job, data={"note": "hello"})
    assert (noted["state"], noted["lease"], noted["attempt"]) == (1, renewed["lease"], 1)
    refusal(await api.put(path(job), json={"state": 2}), 409, "lease_lost", naming="cancel")


async def test_cancel_needs_no_token_and_the_worker_learns_of_it(api):
    await create(api, queue="sync")
    waiting = await create(api, queue="sync")
    (job,) = await claim(api)
    for each in (job, waiting):
        await update(api, each, state=2, outcome="canceled")
    assert refusal(await report(api, job, progress=1), 409, "already_complete")["outcome"] == "canceled"
    refusal(await release(api, job), 409, "already_complete")
    assert await claim(api) == []


async def test_released_work_comes_back_after_its_delay_until_its_attempts_are_used(api, clock):
    await create(api, queue="sync", max_attempts=2)
    (job,) = await claim(api)
    released = answer(await release(api, job, delay=20, error="rate limited"))
    assert (released["state"], released["lease"], released["last_error"]) == (1, None, {"message": "rate limited"})
    refusal(await report(api, job), 409, "lease_lost")
    assert await claim(api) == []
    clock.advance(21)
    (job,) = await claim(api)
    failed = answer(await release(api, job, error={"code": "git", "message": "no such ref"}))
    assert (failed["outcome"], failed["error"]["code"]) == ("failed", "attempts_exhausted")
    assert "no such ref" in failed["error"]["message"]


async def test_last_lease_that_runs_out_fails_the_work_unasked(serve, store):
    api = await serve()
    await create(api, queue="sync", max_attempts=1)
    (job,) = await claim(api, lease=0.2)

    async def failed():
        return "attempts_exhausted" in (await store.get(REQUEST, (job["uuid"],)))["document"]

    await eventually(failed)
    refusal(await report(api, job, state=2), 409, "lease_lost")


async def test_work_waits_for_not_before_and_is_not_claimed_after_its_deadline(api, clock):
    later = await create(api, queue="sync", not_before=format_time(clock() + 50 * SECOND))
    overdue = await create(api, queue="sync", timeout=5)
    clock.advance(10)
    assert await claim(api) == []
    assert (await read(api, overdue))["error"]["code"] == "deadline_exceeded"
    await update(api, later, not_before=None)
    assert uuids(await claim(api)) == [later["uuid"]]


async def test_keys_left_behind_hide_no_work_and_backdated_work_is_found(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False)
    faulty.fail("write", REQUEST_INDEX, when=lambda call: not hasattr(call.mutations[0], "values"), times=None)
    for job in await asyncio.gather(*(create(api, queue="sync") for _ in range(130))):
        await update(api, job, state=2)
    for fields in ({}, {"created": "2020-01-01T00:00:00Z"}):
        job = await create(api, queue="sync", **fields)
        assert uuids(await claim(api)) == [job["uuid"]]


async def test_waiting_claim_wakes_when_work_arrives_on_another_instance(serve, store, monkeypatch):
    monkeypatch.setattr("activity_service.queues.claims._LOOK_AGAIN", 10**9)
    faulty = FaultyStore(store)
    here, there = await serve(faulty, followers=False), await serve()
    assert await claim(here, wait=0.1) == []
    faulty.calls.clear()
    waiting = asyncio.create_task(claim(here, wait=30))
    await eventually(lambda: faulty.count("scan", REQUEST_INDEX) >= 2)
    job = await create(there, queue="sync")
    assert uuids(await waiting) == [job["uuid"]]


async def test_waiting_claim_gets_work_whose_lease_runs_out(api):
    await create(api, queue="sync")
    await claim(api, lease=0.5)
    assert [job["attempt"] for job in await claim(api, wait=30)] == [2]


async def test_claimer_that_hangs_up_uses_no_attempt(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty)
    record = await create(api, queue="sync", max_attempts=1)

    async def hang_ups():
        metrics = (await api.get("/metrics")).text.splitlines()
        return [line for line in metrics if "claim" in line and 'status="499"' in line]

    before, held = await hang_ups(), faulty.hold("swap", REQUEST)
    claiming = asyncio.create_task(claim(api))
    await held.reached()
    claiming.cancel()

    async def noticed():
        return await hang_ups() != before

    await eventually(noticed)
    held.release()
    (job,) = await claim(api, wait=15)
    assert (job["uuid"], job["attempt"], job["version"]) == (record["uuid"], 1, 4)


async def test_work_key_claims_and_reports_and_does_nothing_else(serve):
    api = await serve(api_keys="work:k,write:w")
    other, _ = [answer(await api.post(REQUESTS, json=body, key="w"), 201) for body in ({}, {"queue": "sync"})]
    refusal(await api.post("/v1/queues/sync/claim", key="w"), 403)
    (job,) = await claim(api, key="k")
    for method, route in (("GET", path(job)), ("PUT", path(job)), ("DELETE", path(job)), ("POST", REQUESTS)):
        refusal(await api.request(method, route, json={}, key="k"), 403)
    refusal(await report(api, other | {"lease": job["lease"]}, key="k"), 409, "lease_lost")
    for terms in ({"max_attempts": 99}, {"ttl": 1}, {"timeout": 9}, {"secrets": {}}, {"url": "x"}):
        refusal(await report(api, job, key="k", **terms), 403, naming=next(iter(terms)))
    answer(await report(api, job, key="k", **job | {"progress": 1}))
    answer(await release(api, job, key="k"))


async def test_queue_is_an_index_part(api):
    job = await create(api, queue="sync", data={"indices": ["queue"]})
    assert await find(api, {"queue": "sync"}) == [job["uuid"]]


@on_one_store
async def test_bad_work_is_refused(api):
    for body in ({"secrets": {}}, {"max_attempts": 2}, {"queue": ""}, {"max_attempts": 0, "queue": "q"}):
        refusal(await api.post(REQUESTS, json=body), naming=next(iter(body)))
    for terms in ({"lease": 0}, {"wait": 301}, {"limit": 0}, {"leas": 1}):
        refusal(await api.post("/v1/queues/sync/claim", json=terms), naming=next(iter(terms)))
    job = await create(api, queue="sync")
    refusal(await api.put(path(job), json={"queue": "other"}), code="immutable_field")
    refusal(await api.post(f"{path(job)}/release"), naming="Lease-Token")
