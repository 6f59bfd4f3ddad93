"""N at a time, by `concurrency`."""

import asyncio

import pytest

from activity_service.tracking.tables import REQUEST, REQUEST_INDEX, SLOTS
from tests.queues.calls import claim, release, report
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock
from tests.tracking.calls import REQUESTS, answer, create, listing, path, read, refusal, update, uuids
from tests.tracking.entities.test_lines import QUICK, line, turn

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)


def in_rack(most=2, rack="r1", **data):
    return {"concurrency": {"per": "rack", "max": most}, "data": {"rack": rack, **data}}


async def statuses(api, records):
    return [(await read(api, record))["status"] for record in records]


async def test_slots_go_in_order_of_arrival_whatever_the_clocks_say(serve):
    apis = [await serve(clock=ShiftedClock(skew), followers=False) for skew in (0.4, -0.4)]
    records = [await create(apis[at % 2], state=1, **in_rack()) for at in range(6)]
    assert [(each["status"], each["blocked_by"]) for each in records] == [("running", None)] * 2 + [
        ("blocked", "concurrency")
    ] * 4
    assert (await create(apis[0], **in_rack(rack="r2")))["status"] == "waiting"
    assert (
        refusal(await apis[1].put(path(records[2]), json={"state": 1}), 409, "entity_busy")["holder"]
        == records[0]["uuid"]
    )
    for at in range(4):
        assert sorted((shown := await line(apis[0], records[-1]))[:2]) == sorted(uuids(records[at : at + 2]))
        assert shown[2:] == uuids(records[at + 2 :])
        await (update(apis[at % 2], records[at], state=2) if at % 2 else apis[0].delete(path(records[at])))
        assert (await turn(apis[0], records[at + 2]))["status"] == "running"
        assert set(await statuses(apis[1], records[at + 3 :])) <= {"blocked"}


async def test_racers_on_two_instances_never_pass_the_bound_and_all_get_a_turn(serve):
    apis, running, most = [await serve(followers=False) for _ in range(2)], set(), 0

    async def run(api):
        nonlocal most
        record = await turn(api, await create(api, **in_rack(3)))
        running.add(record["uuid"])
        await update(api, record, state=1)
        most = max(most, len(running))
        running.remove(record["uuid"])
        await update(api, record, state=2)

    await asyncio.gather(*(run(apis[at % 2]) for at in range(20)))
    assert 1 <= most <= 3


@on_one_store
async def test_each_waits_by_its_own_max_and_a_waiter_that_leaves_frees_no_slot(api):
    holder, strict, lenient, last = [await create(api, **in_rack(most)) for most in (1, 1, 2, 2)]
    assert await statuses(api, (holder, strict, lenient)) == ["waiting", "blocked", "blocked"]
    await update(api, strict, state=2, outcome="canceled")
    await turn(api, lenient)
    refusal(await api.put(path(last), json={"state": 1}), 409, "entity_busy")


@on_one_store
async def test_newcomer_is_not_blocked_by_a_holder_that_is_overdue(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False)
    await create(api, timeout=60, **in_rack(1))
    clock.advance(61)
    assert (await create(api, **in_rack(1)))["status"] == "waiting"


async def test_job_takes_its_entity_then_its_slot_and_keeps_both_between_attempts(api):
    def post(host):
        return api.post(
            f"{REQUESTS}?on_conflict=wait", json={"queue": "sync", "exclusive": "host", **in_rack(1, host=host)}
        )

    first, same_host, other_host = [answer(await post(host), 201) for host in ("a", "a", "b")]
    assert [each["blocked_by"] for each in (first, same_host, other_host)] == [None, "entity", "concurrency"]
    refusal(await api.post(REQUESTS, json={"exclusive": "host", "data": {"host": "b"}}), 409, "entity_busy")
    assert answer(await api.get("/v1/queues/sync"))["blocked"] == 2
    (held,) = await claim(api, limit=3)
    answer(await release(api, held))
    done = []
    for _ in range(3):
        (held,) = await claim(api, limit=3, wait=15)
        done.append(answer(await report(api, held, state=2)))
    assert done[0]["uuid"] == first["uuid"]
    assert sorted(uuids(done[1:])) == sorted(uuids([same_host, other_host]))


@pytest.mark.parametrize("dies_at", [SLOTS, REQUEST], ids=["the grant", "the unblocking"])
async def test_follower_finishes_the_pass_of_a_process_that_died(serve, store, dies_at):
    faulty = FaultyStore(store)
    dying = await serve(faulty, followers=False, **QUICK)
    holder, waiter = [await create(dying, **in_rack(1)) for _ in range(2)]
    hold = faulty.hold("swap", dies_at, when=lambda call: call.key != (holder["uuid"],))
    await update(dying, holder, state=2)
    await hold.reached()
    assert (await turn(await serve(**QUICK), waiter))["status"] == "waiting"


@on_one_store
async def test_joining_reads_only_the_front_of_a_long_line(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False)
    answer(await api.post("/v1/batch", json={"items": [in_rack(1) | {"queue": "only-blocked"}] * 200}))
    await create(api, **in_rack(1))
    faulty.calls.clear()
    await create(api, **in_rack(1))
    assert (
        0 < sum(call.limit for call in faulty.calls if call.operation == "scan" and call.table is REQUEST_INDEX) <= 30
    )


@on_one_store
async def test_queue_with_only_blocked_jobs_is_listed(api):
    await create(api, **in_rack(1))
    await create(api, queue="held-up", **in_rack(1))
    assert await listing(api, "/v1/queues") == ["held-up"]


@on_one_store
async def test_bad_concurrency_is_refused(api):
    for fields, naming in (
        (in_rack(0), "concurrency.max"),
        (in_rack(1001), "1,000"),
        ({"concurrency": {"max": 1}}, "concurrency.per"),
        (in_rack(rack=["a", "b"]), "exactly one"),
        (in_rack(rack=None), "exactly one"),
        ({"concurrency": {"per": "lastUpdated", "max": 1}}, "changes with each update"),
        (in_rack() | {"state": 2}, "can't be complete"),
    ):
        refusal(await api.post(REQUESTS, json=fields), naming=naming)
    assert await listing(api, REQUESTS) == []
    record = await create(api, **in_rack())
    answer(await api.put(path(record), json=record))
    for change in (in_rack(3), in_rack(rack="r2"), {"concurrency": None}):
        refusal(await api.put(path(record), json=change), 400, "immutable_field")
