"""A queue's depth, its pause, and the head start that `priority` gives."""

import asyncio
from datetime import UTC, datetime, timedelta

from activity_service.queues import depths
from activity_service.store import Put
from activity_service.times import HOUR, system_clock
from activity_service.tracking.index.keys import queue_index, timer_value
from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from tests.queues.calls import claim, release, report
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, fresh, listing, path, read, refusal, uuids

SYNC = "/v1/queues/sync"


async def pause(api, paused=True):
    return answer(await api.put(SYNC, json={"paused": paused}))


async def counts(api):
    queue = answer(await api.get(SYNC))
    return queue["ready"], queue["delayed"], queue["running"], queue["capped"]


def in_seconds(seconds):
    return (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()


async def test_jobs_are_counted_by_where_they_stand(serve, store):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False)
    empty = {"ready": 0, "delayed": 0, "running": 0, "blocked": 0, "oldest_ready_seconds": None, "capped": False}
    assert answer(await api.get(SYNC)) == {"name": "sync", "paused": False, "max_running": None, "rate": None, **empty}
    for max_attempts in (1, 3):
        await create(api, queue="sync", max_attempts=max_attempts)
    await claim(api, limit=2, lease=100)
    await create(api, queue="sync", not_before=in_seconds(1000))
    await create(api, queue="sync", priority=3600)
    await create(api, queue="sync", state=2)
    await create(api, queue="other")
    long_ago = system_clock() - HOUR
    stale = (queue_index("sync"), 0, 0, 0, timer_value(long_ago), -long_ago, fresh(), 0)
    await store.write([Put(REQUEST_INDEX, stale, {"stamp": long_ago}, long_ago)])

    clock.advance(50)
    assert await counts(api) == (1, 1, 2, False)
    assert 50 <= answer(await api.get(SYNC))["oldest_ready_seconds"] < 100
    clock.advance(51)
    assert await counts(api) == (2, 1, 0, False)


async def test_counting_stops_at_its_limit(api, monkeypatch):
    monkeypatch.setattr(depths, "MOST_COUNTED", 20)
    await asyncio.gather(*(create(api, queue="sync") for _ in range(20)))
    assert await counts(api) == (20, 0, 0, False)
    await create(api, queue="sync")
    assert await counts(api) == (20, 0, 0, True)


async def test_pause_stops_claims_on_every_instance_and_resuming_wakes_them(serve):
    admin, other = await serve(followers=False), await serve(followers=False)
    await create(admin, queue="sync")
    (held,) = await claim(other)
    waiting = asyncio.create_task(claim(other, wait=20))
    assert (await pause(admin))["paused"]

    job = await create(other, queue="sync")
    assert await claim(other) == await claim(admin) == []
    answer(await report(other, held, state=2))
    assert (await read(admin, job))["attempt"] == 0 and not waiting.done()
    assert not (await pause(admin, False))["paused"]
    assert uuids(await waiting) == [job["uuid"]]


async def test_claim_that_a_pause_overtakes_is_taken_back(serve, store):
    faulty = FaultyStore(store)
    admin, slow = await serve(followers=False), await serve(store=faulty, followers=False)
    job = await create(admin, queue="sync", max_attempts=1)
    swap = faulty.hold("swap", REQUEST)
    claiming = asyncio.create_task(claim(slow))
    await swap.reached()
    await pause(admin)
    swap.release()
    assert await claiming == []

    async def is_taken_back():
        return (await read(admin, job))["attempt"] == 0

    await eventually(is_taken_back)
    assert await listing(admin, f"{path(job)}/attempts") == []
    await pause(admin, False)
    assert uuids(await claim(admin)) == [job["uuid"]]


async def test_paused_queue_is_listed_and_only_an_admin_pauses(serve):
    api = await serve(api_keys="admin:a,write:w")
    refusal(await api.put(SYNC, json={"paused": True}, key="w"), 403)
    refusal(await api.put(SYNC, json={}, key="a"), naming="paused")
    shown = answer(await api.put(SYNC, json={"paused": True}, key="a"))
    assert answer(await api.get("/v1/queues", key="w"))["items"] == ["sync"]
    answer(await api.put(SYNC, json=shown | {"paused": False}, key="a"))
    assert answer(await api.get("/v1/queues", key="w"))["items"] == []


async def test_priority_is_a_head_start_and_no_more(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False)
    old = await create(api, queue="sync")
    clock.advance(100)
    plain, slight, urgent = [await create(api, queue="sync", priority=seconds) for seconds in (0, 50, 200)]
    await create(api, queue="sync", priority=86400, not_before=in_seconds(1000))
    assert urgent["next_attempt"] == urgent["created"]

    (first,) = await claim(api)
    answer(await release(api, first))
    late = await create(api, queue="sync", priority=86400)
    order = [first, *[job for _ in range(6) for job in await claim(api)]]
    assert uuids(order) == uuids([urgent, late, old, slight, plain, urgent])


async def test_priority_needs_a_queue_and_has_a_limit(api):
    refusal(await api.post(REQUESTS, json={"priority": 1}), naming="only queued work")
    refusal(await api.post(REQUESTS, json={"queue": "sync", "priority": 86401}), naming="priority")
