"""Replicas lose keys, and bring deleted ones back."""

import asyncio
import sys

import pytest

from activity_service.app import SERVICE
from activity_service.queues.tables import TRIGGER_INDEX
from activity_service.store import Delete, Put
from activity_service.times import HOUR, system_clock
from activity_service.tracking.index.keys import queue_index, timer_value
from activity_service.tracking.tables import INDEX_DAY, INDEX_NAME, REQUEST, REQUEST_INDEX
from tests.followers.test_followers import rows_of
from tests.queues.calls import claim
from tests.support.faults import FaultyStore
from tests.support.machine import clean_environment
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import create, find, fresh, listing, update, uuids

DERIVED = (REQUEST_INDEX, TRIGGER_INDEX, INDEX_NAME, INDEX_DAY)
DATA = {"indices": ["host"], "host": "db1"}


async def keys_in(store):
    return {(table, table.key_of(row)) for table in DERIVED for row in await rows_of(store, table)}


@pytest.fixture
async def damaged(serve, store):
    """An instance without followers, its requests, and the keys that were then lost."""
    api = await serve(followers=False)
    made = [await create(api, data=DATA, **more) for more in ({"queue": "sync", "timeout": 900}, {"state": 2}, {})]
    await api.put("/v1/triggers/yearly", json={"request": {"queue": "other"}, "schedule": "@yearly"})
    lost = await keys_in(store)
    await store.write([Delete(table, key, system_clock()) for table, key in lost])
    assert await find(api) == []
    return api, made, lost


async def is_whole(api, made):
    assert await find(api, {"host": "db1"}) == uuids(made)[::-1]
    assert [trigger["name"] for trigger in await listing(api, "/v1/triggers")] == ["yearly"]
    assert await listing(api, "/v1/queues") == ["sync"]
    return uuids(await claim(api)) == uuids(made[:1])


async def test_sweep_restores_lost_keys(damaged, serve, store):
    api, made, lost = damaged
    await serve(sweep_interval=1)

    async def restored():
        return await keys_in(store) == lost

    await eventually(restored, timeout=30, every=0.2)
    assert await is_whole(api, made)


async def test_reindex_restores_lost_keys_and_counts_them(damaged, store, store_url):
    api, made, lost = damaged

    async def reindex():
        command = sys.executable, "-m", "activity_service", "reindex", "--store", store_url
        process = await asyncio.create_subprocess_exec(
            *command, stdout=asyncio.subprocess.PIPE, env=clean_environment()
        )
        return (await process.communicate())[0].decode()

    keys = sum(table in (REQUEST_INDEX, TRIGGER_INDEX) for table, _ in lost)
    assert await reindex() == f"Checked 4 records, and restored {keys} missing keys.\n"
    assert await keys_in(store) == lost
    assert await reindex() == "Checked 4 records, and restored 0 missing keys.\n"
    assert await is_whole(api, made)


async def test_rebuilding_from_an_old_row_brings_no_key_back(serve, store):
    api = await serve(followers=False)
    request = await create(api, data=DATA)
    old = await rows_of(store, REQUEST)
    await update(api, request, state=2)
    keys = await keys_in(store)

    assert await api.app[SERVICE].rebuilds[REQUEST](old) == 0
    assert await keys_in(store) == keys


async def test_claim_gets_past_thousands_of_stale_keys_in_a_few_dozen_reads(serve, store):
    faulty = FaultyStore(store)
    api, long_ago = await serve(store=faulty, followers=False), system_clock() - HOUR
    stale = [
        (queue_index("sync"), 0, number % store.shards, 0, timer_value(long_ago + number), -long_ago, fresh(), 0)
        for number in range(2000)
    ]
    await store.write([Put(REQUEST_INDEX, key, {"stamp": long_ago}, long_ago) for key in stale])
    job = await create(api, queue="sync")
    faulty.hold("swap", REQUEST, when=lambda call: call.key != (job["uuid"],), times=None)
    faulty.calls.clear()

    assert uuids(await claim(api)) == [job["uuid"]]
    assert sum(faulty.count(read) for read in ("get", "get_many", "scan")) <= 36


async def test_keys_of_finished_jobs_that_came_back_are_removed_by_the_claim_that_meets_them(serve, store):
    clock = ShiftedClock(-60)
    api = await serve(clock=clock, followers=False)
    jobs = [await create(api, queue="sync", state=2) for _ in range(30)]
    keys, stamp = await keys_in(store), clock() - HOUR
    back = [(queue_index("sync"), 0, 0, 0, timer_value(stamp), -stamp, job["uuid"], 0) for job in jobs]
    await store.write([Put(REQUEST_INDEX, key, {"stamp": stamp}, stamp) for key in back])
    clock.advance(60)

    assert await claim(api) == []

    async def removed():
        return await keys_in(store) == keys

    await eventually(removed)


@pytest.mark.parametrize("landing", ["before the outage", "after it"])
async def test_claim_that_was_never_answered_uses_no_attempt(serve, store, landing):
    network = FaultyStore(store)
    faulty = FaultyStore(network)
    api, other = await serve(store=faulty, followers=False), await serve(followers=False)
    job = await create(api, queue="sync", max_attempts=1)
    swap = faulty.hold("swap", REQUEST)
    claiming = asyncio.create_task(api.post("/v1/queues/sync/claim"))
    sent = await swap.reached()
    network.unknown(REQUEST, applied=landing == "before the outage")
    outage = faulty.fail(table=REQUEST, times=None)
    swap.release()
    assert (await claiming).status == 503
    await outage.reached(len(outage.calls) + 3)
    faulty.heal()

    async def taken_back():
        row = await store.get(REQUEST, (job["uuid"],))
        return row["write_id"] not in (sent.expected, sent.values["write_id"])

    await eventually(taken_back)
    await store.swap(REQUEST, sent.key, sent.expected, sent.values)
    assert [(each["uuid"], each["attempt"]) for each in await claim(other)] == [(job["uuid"], 1)]
