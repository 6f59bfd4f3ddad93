"""A queue's count of the jobs that wait in line for an entity."""

import asyncio
from collections import defaultdict

from prometheus_client import REGISTRY

from activity_service.followers.leases import checkpoints_of, lease_rows
from activity_service.queues import depths, gauges
from activity_service.tracking import outcomes
from activity_service.tracking.index.keys import QUEUED
from activity_service.tracking.tables import REQUEST_INDEX
from tests.support.faults import FaultyStore
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, update


async def join_line(api, queue="sync"):
    job = {"queue": queue, "exclusive": "host", "data": {"host": "db1"}}
    return answer(await api.post(REQUESTS, json=job, params={"on_conflict": "wait"}), 201)


async def counts(api):
    queue = answer(await api.get("/v1/queues/sync"))
    return queue["ready"], queue["blocked"], queue["capped"]


async def test_blocked_job_is_counted_in_its_own_queue_until_its_turn(api):
    holder, *_ = [await join_line(api, queue) for queue in ("sync", "sync", "sync", "syncs")]
    assert await counts(api) == (1, 2, False)
    await update(api, holder, state=2)

    async def has_moved():
        return await counts(api) == (1, 1, False)

    await eventually(has_moved)


async def test_blocked_count_stops_at_its_limit_and_takes_no_ready_job_for_one(api, monkeypatch):
    monkeypatch.setattr(depths, "MOST_COUNTED", 3)
    monkeypatch.setattr(depths, "_MOST_CHECKED", 0)
    jobs = [await join_line(api) for _ in range(5)]
    assert await counts(api) == (1, 3, True)
    for job in jobs[1:]:
        await update(api, job, state=2, outcome="canceled")
    for _ in range(30):
        await create(api, queue="sync")
    assert await counts(api) == (3, 0, True)


async def test_job_that_comes_during_the_count_is_not_taken_for_blocked(serve, store):
    faulty = FaultyStore(store)
    api, slow = await serve(followers=False), await serve(faulty, followers=False)
    scan = faulty.hold("scan", REQUEST_INDEX, when=lambda call: call.partitions[0] == QUEUED)
    counting = asyncio.create_task(counts(slow))
    await scan.reached()
    await create(api, queue="sync")
    scan.release()
    assert await counting == (0, 0, False)


async def test_blocked_jobs_have_a_metric_and_the_checkpoint_keeps_its_released_form(serve, store, monkeypatch):
    monkeypatch.setattr(gauges, "_labels", defaultdict(outcomes.QueueLabels))
    api = await serve(followers=False)
    for _ in range(3):
        await join_line(api, "in-line")
    await serve()
    labels = {"namespace": "default", "queue": "in-line", "status": "blocked"}
    await eventually(lambda: REGISTRY.get_sample_value("activity_queue_jobs", labels) == 2)

    async def stored():
        return checkpoints_of((await lease_rows(store)).get(0)).get(gauges.NAME)

    assert (await eventually(stored))["in-line"][1:] == [0, 1, 0, 0]
