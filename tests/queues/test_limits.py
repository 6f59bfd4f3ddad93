"""A queue's `max_running` and `rate`."""

import asyncio

import pytest

from activity_service.queues.tables import PERMITS
from activity_service.tracking.tables import REQUEST
from tests.queues.calls import claim, release, report
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock
from tests.tracking.calls import answer, create, listing, moment, refusal

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)

QUEUE = "/v1/queues/sync"


async def limited(api, jobs, **limits):
    answer(await api.post("/v1/batch", json={"items": [{"queue": "sync"}] * jobs}))
    return answer(await api.put(QUEUE, json=limits))


async def claim_on(apis, **terms):
    return [job for jobs in await asyncio.gather(*(claim(api, **terms) for api in apis)) for job in jobs]


async def test_max_running_holds_across_instances_and_every_kind_of_end_frees_a_place(serve):
    clock = ShiftedClock()
    one, other = apis = [await serve(clock=clock, followers=False) for _ in range(2)]
    await limited(one, 20, max_running=4)
    held = await claim_on(apis * 3, limit=2, lease=100)
    held += await claim(other, limit=9, lease=100)
    assert len(held) == 4
    for end in (
        lambda job: report(one, job, state=2),
        lambda job: release(one, job, delay=1000),
        lambda job: one.delete(f"/v1/requests/{job['uuid']}"),
    ):
        assert await claim_on(apis) == []
        assert (await end(held.pop(0))).status < 300
        held += await claim(other, limit=9, lease=1000)
        assert len(held) == 4
    answer(await one.put(QUEUE, json={"max_running": 3}))
    clock.advance(101)
    assert await claim_on(apis) == []
    answer(await one.put(QUEUE, json={"max_running": None}))
    assert len(await claim(other, limit=9)) == 9


async def test_place_of_a_lease_that_ran_out_is_used_again_only_once_its_renewal_cannot_commit(serve, store):
    faulty = FaultyStore(store)
    slow, fast = await serve(faulty, followers=False), await serve(clock=ShiftedClock(31), followers=False)
    await limited(slow, 2, max_running=1)
    (first,) = await claim(slow, lease=30)
    hold = faulty.hold("swap", REQUEST)
    renewing = asyncio.create_task(report(slow, first))
    await hold.reached()
    (second,) = await claim(fast)
    assert second["uuid"] != first["uuid"]
    hold.release()
    refusal(await renewing, 409, "lease_lost")


async def test_claim_that_read_an_older_limit_does_not_drop_the_permits_of_the_newer(serve, store):
    faulty = FaultyStore(store)
    slow, other = await serve(faulty, followers=False), await serve(followers=False)
    await limited(other, 3, rate={"claims": 100, "per": 60})
    hold = faulty.hold("swap", PERMITS)
    claiming = asyncio.create_task(claim(slow, lease=1000))
    await hold.reached()
    answer(await other.put(QUEUE, json={"max_running": 1}))
    urgent = await create(other, queue="sync", priority=100)
    assert [job["uuid"] for job in await claim(other, lease=1000)] == [urgent["uuid"]]
    hold.release()
    await claiming
    assert await claim(other) == []


async def test_permit_of_a_claim_that_hangs_is_taken_back_and_the_claim_with_it(serve, store):
    faulty = FaultyStore(store)
    hanging, other = await serve(faulty, followers=False), await serve(followers=False)
    await limited(other, 2, max_running=1)
    hold = faulty.hold("swap", REQUEST)
    claiming = asyncio.create_task(claim(hanging))
    await hold.reached()
    assert len(await claim(other, wait=20, lease=1000)) == 1
    hold.release()
    assert await claiming == []


async def test_rate_holds_across_instances_in_any_span(serve):
    clock = ShiftedClock()
    apis = [await serve(clock=clock, followers=False) for _ in range(2)]
    await limited(apis[0], 20, rate={"claims": 5, "per": 1000})
    assert len(await claim(apis[0], limit=2, lease=86400)) == 2
    clock.advance(500)
    assert len(await claim_on(apis * 2, limit=2, lease=86400) + await claim(apis[0], limit=9, lease=86400)) == 3
    for seconds, allowed in ((400, 0), (110, 2), (400, 0), (110, 3)):
        clock.advance(seconds)
        assert len(await claim(apis[1], limit=9, lease=86400)) == allowed


@on_one_store
async def test_waiting_claim_gets_its_job_when_the_span_has_passed(api):
    await limited(api, 2, rate={"claims": 1, "per": 0.5})
    jobs = [*await claim(api), *await claim(api, wait=20)]
    assert (moment(jobs[1]["started"]) - moment(jobs[0]["started"])).total_seconds() >= 0.5


@on_one_store
async def test_fields_that_are_not_sent_stay_and_a_queue_without_limits_takes_no_permit(serve, store):
    faulty = FaultyStore(store)
    api, rate = await serve(faulty), {"claims": 3, "per": 60}
    await create(api, queue="free")
    assert await claim(api, "free")
    assert faulty.count(table=PERMITS) == 0
    for sent, expected in (
        ({"max_running": 2}, [False, 2, None]),
        ({"rate": rate, "paused": True}, [True, 2, rate]),
        ({"max_running": None, "paused": False}, [False, None, rate]),
    ):
        shown = answer(await api.put(QUEUE, json=sent))
        assert [shown[name] for name in ("paused", "max_running", "rate")] == expected
        assert answer(await api.put(QUEUE, json=shown)) == shown
    assert await listing(api, "/v1/queues") == ["free", "sync"]
    assert [each["action"] for each in await listing(api, "/v1/audit")].count("queue.update") == 3
    for sent, naming in (({}, "paused"), ({"max_running": 1001}, "1,000"), ({"rate": {"claims": 1}}, "rate.per")):
        refusal(await api.put(QUEUE, json=sent), naming=naming)
