"""Writers that die, hang up or find no room."""

import asyncio
import itertools
import json
import sys
import threading
import uuid

import aiohttp
import pytest

from activity_service.app import SERVICE
from activity_service.journal.tables import JOURNAL
from activity_service.store.address import parse_address
from activity_service.store.opening import open_store
from activity_service.store.sqlite.store import SqliteStore
from activity_service.tables import TABLES
from activity_service.times import DAY, system_clock
from activity_service.tracking.tables import ENTITY_LOCK, REQUEST, REQUEST_INDEX
from tests.support.faults import FaultyStore
from tests.support.machine import free_port
from tests.support.waiting import ShiftedClock, eventually

EXCLUSIVE = {"exclusive": "host", "data": {"host": "db1"}}
on_sqlite = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)


async def test_lock_of_a_create_that_stalled_is_taken_over_and_the_create_loses(serve, store):
    faulty = FaultyStore(store)
    stalled, healthy = await serve(store=faulty, followers=False), await serve(followers=False)
    hold = faulty.hold("swap", REQUEST)
    late = asyncio.create_task(stalled.post("/v1/requests", json=EXCLUSIVE))
    await hold.reached()
    assert await store.get(ENTITY_LOCK, ("host", "db1\0"))

    winner = await healthy.post("/v1/requests", json=EXCLUSIVE)
    hold.release()

    assert winner.status == 201
    assert ((await late).status, (await late).json["holder"]) == (409, winner.json["uuid"])


@pytest.mark.parametrize("step", ["write", "swap"])
async def test_caller_who_hangs_up_mid_write_leaves_it_whole(serve, store, step):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    path = (await api.post("/v1/requests", json={"data": {"indices": ["host"], "host": "db1"}})).headers["Location"]
    hold = faulty.hold(step, REQUEST if step == "swap" else REQUEST_INDEX)

    async def hang_ups():
        return [line for line in (await api.get("/metrics")).text.splitlines() if 'status="499"' in line]

    async def noticed():
        return await hang_ups() != before

    async def keys_have_moved():
        return [row["state"] async for row in store.walk_all(REQUEST_INDEX)] == [1, 1]

    before = await hang_ups()
    putting = asyncio.create_task(api.put(path, json={"state": 1}))
    await hold.reached()
    putting.cancel()
    await eventually(noticed)
    hold.release()

    await eventually(keys_have_moved)
    assert (await api.get(path)).json["version"] == 2


async def test_swap_that_stays_unknown_beyond_the_lineage_is_a_503(serve, store):
    faulty = FaultyStore(store)
    unsure, other = await serve(store=faulty, followers=False), await serve(followers=False)
    path = f"/v1/requests/{(await unsure.post('/v1/requests', json={})).json['uuid']}"
    faulty.unknown(REQUEST, applied=True)
    resend = faulty.hold("swap", REQUEST, skip=1)
    putting = asyncio.create_task(unsure.put(path, json={"progress": 1}))
    await resend.reached()
    for _ in range(51):
        await other.put(path, json={})
    resend.release()

    assert (await putting).status == 503
    assert (await other.get(path)).json["version"] == 53


async def test_expired_request_gives_its_storage_back(serve, store):
    clock = ShiftedClock()
    faulty = FaultyStore(store)
    api = await serve(store=faulty, clock=clock, followers=False)
    await api.post("/v1/requests", json={"state": 2, "ttl": 100})
    await api.app[SERVICE].runtime.tasks.finish(5)

    (row,) = [call for call in faulty.calls if call.operation == "swap"]
    puts = [put for call in faulty.calls if call.operation == "write" for put in call.mutations]
    lives = {put.table.name: put.ttl for put in puts}
    assert 86_400 + 100 <= row.ttl <= 86_400 + 200
    assert 100 < lives["request_index"] <= 200
    assert lives["journal"] == 86_400


@on_sqlite
async def test_nothing_of_an_expired_request_stays_in_the_file(serve, store_url):
    clock = ShiftedClock()
    path = parse_address(store_url).path
    store = await SqliteStore.open(path, TABLES, version=999, shards=16, clock=clock)
    api = await serve(store=store, clock=clock, followers=False)
    for _ in range(20):
        await api.post("/v1/requests", json={"state": 2, "ttl": 1, "body": "x" * 200_000})
    await api.stop()

    clock.advance(2 * DAY / 1e6)
    await store.reclaim()
    await store.close()

    reopened = await SqliteStore.open(path, TABLES, version=999, shards=16, clock=system_clock)
    assert [row for table in (REQUEST, REQUEST_INDEX) async for row in reopened.walk_all(table)] == []
    await reopened.close()


@on_sqlite
async def test_sigkill_loses_no_acknowledged_write(spawn):
    api = await spawn()
    acknowledged = {}

    async def write_until_cut_off():
        name = str(uuid.uuid4())
        with pytest.raises(aiohttp.ClientError):
            await api.post("/v1/requests", json={"uuid": name, "data": {"indices": ["n"], "n": 0}})
            for n in itertools.count(1):
                assert (await api.put(f"/v1/requests/{name}", json={"data": {"n": n}})).status == 200
                acknowledged[name] = n

    writers = asyncio.gather(*(write_until_cut_off() for _ in range(8)))
    await eventually(lambda: len(acknowledged) == 8 and min(acknowledged.values()) > 20)
    await api.kill()
    await writers

    restarted = await spawn()
    found = {each["uuid"]: each["data"]["n"] for each in (await restarted.get("/v1/requests?n[gte]=0")).json["items"]}
    assert found.keys() == acknowledged.keys()
    assert all(found[name] in (n, n + 1) for name, n in acknowledged.items())


@on_sqlite
async def test_processes_that_share_a_file_and_are_killed_leave_each_change_whole(spawn, store):
    """No follower runs, so nothing is mended afterwards."""
    instances, name = [await spawn("--no-followers") for _ in range(3)], str(uuid.uuid4())
    await instances[0].post("/v1/requests", json={"uuid": name, "data": {"indices": ["n"], "n": 0}})
    numbers, acknowledged = itertools.count(1), {}

    async def write_until_cut_off(api):
        with pytest.raises(aiohttp.ClientError):
            for n in numbers:
                if (reply := await api.put(f"/v1/requests/{name}", json={"data": {"n": n}})).status == 200:
                    assert acknowledged.setdefault(reply.json["version"], n) == n

    writers = asyncio.gather(*(write_until_cut_off(api) for api in instances for _ in range(3)))
    for count, api in enumerate(instances, 1):
        await eventually(lambda count=count: len(acknowledged) > 60 * count, timeout=120)
        await api.kill()
    await writers

    row = await store.get(REQUEST, (name,))
    keys = [key["key_value"] async for key in store.walk_all(REQUEST_INDEX) if key["key_name"] == "n"]
    entries = {entry["write_id"]: entry async for entry in store.walk_all(JOURNAL) if entry["kind"] == "request"}
    assert row["version"] >= max(acknowledged)
    assert entries.keys() >= set(row["lineage"].replace(";", " ").split())
    own = f"{json.loads(row['document'])['data']['n']}\0"
    # A transaction that waits too long for the file gives way to the three steps, whose entry is not marked at first.
    assert keys == [own] or (own in keys and not all(entry["committed"] for entry in entries.values()))


@on_sqlite
async def test_commit_that_is_slow_to_sync_is_not_passed_by_the_journals_reader(serve, store_url, store, monkeypatch):
    slow, in_time, synced = await open_store(store_url, TABLES), threading.Event(), threading.Event()
    transact, clock = slow.transact, ShiftedClock()

    def stall():
        in_time.set()
        return not synced.wait(60)

    monkeypatch.setattr(slow, "transact", lambda change: transact(change._replace(is_late=stall)))
    writer, reader = await serve(store=slow, followers=False), await serve(clock=clock, followers=False)
    began, posting = clock(), asyncio.create_task(writer.post("/v1/requests", json={}))
    await eventually(in_time.is_set)
    reading = asyncio.create_task(reader.service.journal.read_across(began, clock()))
    for _ in range(20):
        await store.get(REQUEST, ("",))
    synced.set()
    assert [entry.subject for entry in await reading] == [(await posting).json["uuid"]]
    await writer.stop()
    await slow.close()


@on_sqlite
async def test_full_disk_is_a_503_and_loses_nothing(launch, spawn, store_url):
    """A limit on the size of files stands in for the disk."""
    port = free_port()
    serve = [sys.executable, "-m", "activity_service", "serve", "--store", store_url, "--port", str(port)]
    api = await launch(["sh", "-c", 'ulimit -f 4000; exec "$@"', "sh", *serve], port)
    stored = []
    while (reply := await api.post("/v1/requests", json={"body": "x" * 100_000})).status == 201:
        stored.append(reply.json["uuid"])

    assert (reply.status, reply.json["code"], reply.headers["Retry-After"]) == (503, "store_unavailable", "1")
    assert (await api.get(f"/v1/requests/{stored[0]}")).status == 200
    await api.kill()
    roomy = await spawn()
    assert sorted(each["uuid"] for each in (await roomy.get("/v1/requests")).json["items"]) == sorted(stored)
    assert (await roomy.post("/v1/requests", json={})).status == 201
