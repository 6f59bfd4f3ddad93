"""Writes that reach the store long after they were decided on, or a watcher long after they were made."""

import asyncio
from functools import partial

import pytest

from activity_service.app import SERVICE
from activity_service.followers.tables import SHARD_LEASE
from activity_service.journal.checkpoints import read_through
from activity_service.journal.tables import JOURNAL
from activity_service.statistics.counts import read_counts
from activity_service.statistics.tables import STATISTIC
from activity_service.store import Delete, Swap
from activity_service.times import SECOND
from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from activity_service.watch import changes
from tests.live.clients import Events
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import create, find, path, refusal, update

BRISK = {"settle_time": 1.0, "clock_skew": 0.0}


async def followers_have_passed(store, stamp):
    return await read_through(store) > stamp


async def test_write_whose_entry_lands_behind_the_followers_starts_again_and_is_counted(serve, store):
    faulty = FaultyStore(store)
    writer = await serve(store=faulty, followers=False, **BRISK)
    follower = await serve(**BRISK)
    hold = faulty.hold("write", JOURNAL)
    posting = asyncio.create_task(writer.post("/v1/requests", json={}))
    stamp = (await hold.reached()).mutations[0].stamp
    await eventually(partial(followers_have_passed, store, stamp), every=0.2)
    hold.release()

    async def counted():
        rows = [row async for row in store.walk_all(STATISTIC) if row["step"] == "day"]
        return [read_counts(row["counts"]).created for row in rows] == [1]

    assert (await posting).status == 201
    await eventually(counted, every=0.2)
    assert len((await follower.get("/v1/requests")).json["items"]) == 1


async def test_repair_that_lands_late_spares_a_key_that_was_written_again(serve, store):
    def deletes(call):
        return any(isinstance(mutation, Delete) for mutation in call.mutations)

    writing, repairing = FaultyStore(store), FaultyStore(store)
    writer = await serve(store=writing, followers=False)
    repairer = await serve(store=repairing, followers=False, clock=ShiftedClock(60))
    path = (await writer.post("/v1/requests", json={"data": {"indices": ["host"], "host": "db1"}})).headers["Location"]
    writing.fail("write", REQUEST_INDEX, when=deletes)
    await writer.put(path, json={"data": {"host": "db2"}})
    hold = repairing.hold("write", REQUEST_INDEX, when=deletes)
    keys = [row async for row in store.walk_all(REQUEST_INDEX)]
    repair = asyncio.create_task(repairer.app[SERVICE].repair.check(keys))
    await hold.reached()

    await writer.put(path, json={"data": {"host": "db1"}})
    hold.release()
    await repair

    assert len((await writer.get("/v1/requests?host=db1")).json["items"]) == 1


async def test_watcher_that_was_paused_for_hours_catches_up_in_a_few_reads(serve, store):
    reading, paused = FaultyStore(store), ShiftedClock()
    here = await serve(store=reading, followers=False, clock=paused)
    writer = await serve(followers=False, clock=ShiftedClock(2 * 3600))
    record = await create(here)
    watcher = await Events.open(here, f"request:{record['uuid']}")
    await watcher.snapshot()
    await update(writer, record, progress=1)
    before = reading.count("scan", JOURNAL)

    paused.advance(2 * 3600 + 30)

    await watcher.expect("changed", progress=1)
    assert reading.count("scan", JOURNAL) - before < 400


async def hanging_update(serve, store):
    """A request, and a function that lets its update's swap land. Its writer never learns of that."""
    writing = FaultyStore(store)
    writer = await serve(store=writing, followers=False)
    record = await create(writer)
    lost = writing.unknown(REQUEST, applied=False, times=None)
    refusal(await writer.put(path(record), json={"progress": 1}), 503)

    async def land():
        assert await store.swap(**lost.calls[0].arguments) is Swap.APPLIED

    return record, land


@pytest.mark.parametrize("minutes", [2, 300])
async def test_watcher_hears_of_a_swap_that_hung_since_long_before_it_came(serve, store, minutes):
    _, land = await hanging_update(serve, store)
    reading = FaultyStore(store)
    here = await serve(store=reading, followers=False, clock=ShiftedClock(minutes * 60))
    journal = reading.hold("scan", JOURNAL, times=None)
    watcher = await Events.open(here, "query:in_flight=true")
    assert [each["version"] for each in await watcher.snapshot()] == [1]

    await land()
    journal.release()

    await watcher.expect("changed", version=2, progress=1)


@pytest.mark.parametrize("topic", ["query:in_flight=true", "request:{uuid}"])
async def test_watcher_hears_of_a_hung_swap_that_the_followers_pass_while_it_looks_for_them(
    serve, store, topic, monkeypatch
):
    monkeypatch.setattr(changes, "_MOST_POLLED", 0)
    record, land = await hanging_update(serve, store)
    reading, clock = FaultyStore(store), ShiftedClock(30)
    here = await serve(store=reading, followers=False, clock=clock)
    leases = reading.hold("get_many", SHARD_LEASE, times=None)
    watcher = await Events.open(here, topic.format_map(record))
    await leases.reached()
    await here.get(path(record))  # A snapshot that didn't wait would be read by now.

    await land()
    await serve(clock=clock)
    await eventually(partial(followers_have_passed, store, clock() - 20 * SECOND), every=0.2)
    leases.release()

    await watcher.until(lambda event: (event["item"] or {}).get("version") == 2)


async def test_request_that_is_failed_after_its_ttl_ran_out_is_gone_for_the_first_caller(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False)
    read, updated, posted_again, _listed = [await create(api, timeout=60, ttl=60) for _ in range(4)]
    clock.advance(121)

    refusal(await api.get(path(read)), 404)
    refusal(await api.put(path(updated), json={"state": 1}), 404)
    assert (await create(api, uuid=posted_again["uuid"], task_id="again"))["state"] == 0
    assert await find(api) == [posted_again["uuid"]]
