"""What a call reads doesn't grow with others' history and traffic."""

import asyncio
import math
from datetime import UTC, datetime, timedelta

import pytest

from activity_service.journal.tables import JOURNAL
from activity_service.queues import arrivals, claims
from activity_service.statistics.counts import RESOLUTIONS, Counts
from activity_service.statistics.sums import Sums
from activity_service.store.base import choices
from activity_service.store.formats import RELEASE_1_0
from activity_service.times import HOUR, MINUTE
from activity_service.tracking.index.value_days import ValueDays
from activity_service.tracking.tables import INDEX_HISTORY, REQUEST_INDEX
from activity_service.watch import changes
from tests.live.clients import Events
from tests.queues.calls import claim
from tests.support.faults import FaultyStore
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, find, update, uuids

QUERIES = ({"site": "mine"}, {"site": "mine", "host": "mine", "disk": "sda"}, {"site": "shared", "host": "mine"})


def completed(api, site, host, days_ago, **fields):
    created = (datetime.now(UTC) - timedelta(days=days_ago)).isoformat()
    data = {"indices": ["site,host,disk"], "site": site, "host": host, "disk": "sda"}
    return create(api, state=2, created=created, data=data, **fields)


async def fill(api):
    await asyncio.gather(*(completed(api, "shared", f"other{day}", day + 3) for day in range(60)))
    return [await completed(api, site, "mine", 20) for site in ("mine", "shared")]


async def check_only_own_days_are_read(api, faulty, own):
    for query, record in zip(QUERIES, (own[0], *own), strict=True):
        faulty.calls.clear()
        assert await find(api, query | {"state": 2}) == [record["uuid"]]
        scans = [call for call in faulty.calls if call.operation == "scan" and call.table is REQUEST_INDEX]
        assert sum(math.prod(map(len, map(choices, call.partitions))) for call in scans if call.partitions[1] == 2) == 1


async def test_query_reads_only_the_days_of_its_own_values(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    await check_only_own_days_are_read(api, faulty, await fill(api))


async def test_what_the_first_release_stored_is_found_before_the_backfill_and_cheaply_after(serve, store, monkeypatch):
    faulty = FaultyStore(store)
    faulty.first_format = RELEASE_1_0
    api = await serve(store=faulty, followers=False)
    with monkeypatch.context() as patch:
        patch.setattr(ValueDays, "puts_for", lambda *_, **__: [])
        own = await fill(api)
    assert await find(api, QUERIES[0]) == [own[0]["uuid"]]
    follower = await serve(store=faulty)

    async def backfill_is_done():
        return not answer(await api.get(f"{REQUESTS}?outcome=failed"))["warnings"]

    await eventually(backfill_is_done, 30, 0.1)
    await follower.stop()
    await check_only_own_days_are_read(api, faulty, own)


async def test_history_lasts_as_long_as_its_longest_lived_request(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    for ttl in (1, 0, 30 * 86400, 1):
        await completed(api, "mine", "mine", 20, ttl=ttl)
    writes = (call.mutations for call in faulty.calls if call.operation == "write")
    days = sorted({each.ttl // 86400 for mutations in writes for each in mutations if each.table is INDEX_HISTORY})
    assert days == [0, 2, 32]


@pytest.mark.parametrize("polled", [True, False], ids=["the first few", "any more"])
async def test_idle_watcher_and_waiting_claim_hear_of_another_instance(serve, store, monkeypatch, polled):
    monkeypatch.setattr(claims, "_LOOK_AGAIN", 10**9)
    if not polled:
        for module in (changes, arrivals):
            monkeypatch.setattr(module, "_MOST_POLLED", 0)
    faulty = FaultyStore(store)
    idle, busy = await serve(store=faulty, followers=False), await serve(followers=False)
    record = await create(busy)
    stream, waiting = await Events.open(idle, f"request:{record['uuid']}"), asyncio.create_task(claim(idle, wait=20))
    await stream.snapshot()
    await eventually(lambda: faulty.count("scan", REQUEST_INDEX) >= 2)
    await update(busy, record, state=1)
    await stream.expect("changed", state=1)
    job = await create(busy, queue="sync")
    assert uuids(await waiting) == [job["uuid"]]
    await stream.close()
    assert bool(faulty.count("scan", JOURNAL)) != polled


async def test_counting_does_not_read_again_what_all_shards_have_passed(serve, store):
    faulty, step = FaultyStore(store), RESOLUTIONS["minute"]
    sums, hour = Sums((await serve(store=faulty, followers=False)).service.runtime), 1000 * HOUR

    async def total_at(minute, counted, created=1):
        moment, written = hour + minute * MINUTE, {"q": Counts(created)}
        await store.write([step.put("q", moment, written["q"])])
        return (await sums.of(RESOLUTIONS["hour"], step, written, moment, hour + counted * MINUTE))["q"].created

    assert [await total_at(minute, counted=minute - 1) for minute in range(10)] == list(range(1, 11))
    assert faulty.calls[-1].start.key == (hour + 7 * MINUTE,)
    assert await total_at(8, counted=8, created=5) == 14  # A shard that is behind adds to a minute that is still open.
    assert await total_at(8, counted=8, created=5) == 14
    assert faulty.calls[-1].start.key == (hour + 9 * MINUTE,)  # Nor is the minute that was just written.
    assert await total_at(2, counted=2, created=3) == 16  # A reader has gone back.
