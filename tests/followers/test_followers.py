"""What the followers put right, and how they share the work."""

import asyncio
import re
import uuid

from activity_service.app import SERVICE
from activity_service.followers.tables import SHARD_LEASE
from activity_service.journal.log import Entry
from activity_service.journal.tables import JOURNAL_GAP
from activity_service.store import Put
from activity_service.times import DAY, HOUR, system_clock
from activity_service.tracking.tables import ENTITY_LOCK, INDEX_DAY, INDEX_NAME, REQUEST, REQUEST_INDEX
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually

BRISK = {"settle_time": 1.0, "clock_skew": 0.0}
DATA = {"indices": ["host"], "host": "db1"}


async def rows_of(store, table):
    return [row async for row in store.walk_all(table)]


async def keys_in(store):
    return sorted((row["key_name"], row["state"]) for row in await rows_of(store, REQUEST_INDEX))


async def holds_keys(store, expected):
    async def index_is_as_expected():
        return await keys_in(store) == expected

    await eventually(index_is_as_expected, timeout=30, every=0.2)


async def metric(api, line):
    found = re.search(rf"(?m)^{re.escape(line)} (\S+)", (await api.get("/metrics")).text)
    return found and float(found[1])


def removes_keys(call):
    return any(not isinstance(mutation, Put) for mutation in call.mutations)


async def test_keys_left_behind_by_a_writer_are_removed(serve, store):
    faulty = FaultyStore(store)
    writer = await serve(store=faulty, followers=False, **BRISK)
    path = (await writer.post("/v1/requests", json={"data": DATA})).headers["Location"]
    faulty.fail("write", REQUEST_INDEX, when=removes_keys)
    assert (await writer.put(path, json={"state": 2})).status == 200
    assert await keys_in(store) == [("host", 0), ("host", 2), ("state", 0), ("state", 2)]

    await serve(**BRISK)

    await holds_keys(store, [("host", 2), ("state", 2)])


async def test_writer_that_stalls_past_the_settle_time_is_fenced_and_tries_again(serve, store):
    faulty = FaultyStore(store)
    slow = await serve(store=faulty, followers=False, **BRISK)
    await serve(**BRISK)
    hold = faulty.hold("swap", REQUEST)
    posting = asyncio.create_task(slow.post("/v1/requests", json={"data": DATA}))
    await hold.reached()
    await holds_keys(store, [])

    hold.release()

    assert (await posting).status == 201
    assert len((await slow.get("/v1/requests?host=db1")).json["items"]) == 1


async def test_bad_entry_is_passed_over_and_the_shard_goes_on(serve, store):
    faulty = FaultyStore(store)
    writer = await serve(store=faulty, followers=False, **BRISK)
    journal, now = writer.app[SERVICE].journal, system_clock()
    bad = [Entry(shard, now, "00", "request", str(uuid.uuid4()), "not a note") for shard in range(store.shards)]
    await store.write([journal.announcement(entry) for entry in bad])
    path = (await writer.post("/v1/requests", json={})).headers["Location"]
    faulty.fail("write", REQUEST_INDEX, when=removes_keys)
    await writer.put(path, json={"state": 1})

    follower = await serve(**BRISK)

    await holds_keys(store, [("state", 1)])
    assert await metric(follower, 'activity_follower_skipped_total{duty="journal"}') >= 1


async def test_many_deadlines_that_pass_together_all_fail_unasked(serve, store):
    clock = ShiftedClock()
    api = await serve(clock=clock)
    await asyncio.gather(*(api.post("/v1/requests", json={"timeout": 4}) for _ in range(300)))

    await holds_keys(store, [(",unsuccessful", 2)] * 300 + [("state", 2)] * 300)

    failed = (await api.get("/v1/requests?state=2&limit=1000")).json["items"]
    assert [request["error"]["code"] for request in failed] == ["deadline_exceeded"] * 300


async def test_instances_share_the_shards_and_take_over_from_one_that_stops(serve, store):
    async def holders():
        now = system_clock()
        return sorted(row["holder"] for row in await rows_of(store, SHARD_LEASE) if row["until"] > now)

    first, second = await serve(), await serve()
    names = [api.app[SERVICE].runtime.instance for api in (first, second)]

    async def shared_evenly():
        return await holders() == sorted(names * (store.shards // 2))

    async def taken_over():
        return await holders() == [names[1]] * store.shards

    await eventually(shared_evenly, every=0.2)
    await first.stop()
    await eventually(taken_over, every=0.2)


async def test_lag_is_a_metric(serve, store):
    faulty = FaultyStore(store)
    faulty.fail("scan", "journal", times=None)
    api = await serve(store=faulty, clock=ShiftedClock(3600))

    async def lag_within(least, most):
        return least <= (await metric(api, 'activity_follower_lag_seconds{duty="journal"}') or -1) <= most

    await eventually(lambda: lag_within(3600, 86400), every=0.2)
    faulty.heal()
    await eventually(lambda: lag_within(0, 12), every=0.2)


async def test_after_an_outage_longer_than_the_journal_the_sweep_repairs_everything(serve, store):
    faulty = FaultyStore(store)
    writer = await serve(store=faulty, followers=False)
    kept = (await writer.post("/v1/requests", json={"data": DATA, "exclusive": "host"})).headers["Location"]
    gone = (await writer.post("/v1/requests", json={"data": {"indices": "a", "a": 1}, "state": 2})).headers["Location"]
    faulty.fail("write", REQUEST_INDEX, when=removes_keys, times=2)
    await writer.put(kept, json={"state": 2})
    await writer.delete(gone)
    assert await rows_of(store, ENTITY_LOCK)

    api = await serve(clock=ShiftedClock((DAY + HOUR) / 1e6))

    async def catalog_is_tidy():
        return [row["key_name"] for table in (INDEX_NAME, INDEX_DAY) for row in await rows_of(store, table)].count(
            "a"
        ) == 0

    await holds_keys(store, [("host", 2), ("state", 2)])
    await eventually(catalog_is_tidy, every=0.2)

    async def unlocked():
        return await rows_of(store, ENTITY_LOCK) == []

    await eventually(unlocked)
    assert await rows_of(store, JOURNAL_GAP)
    assert len((await api.get("/v1/requests?host=db1")).json["items"]) == 1


async def test_follow_command_does_the_work_for_an_instance_without_followers(serve, spawn, store):
    api = await serve(followers=False)
    await api.post("/v1/requests", json={"timeout": 0.5})

    follower = await spawn(command="follow")

    await holds_keys(store, [(",unsuccessful", 2), ("state", 2)])
    assert (await follower.get("/v1/requests")).status == 404
    assert await follower.stop() == 0
