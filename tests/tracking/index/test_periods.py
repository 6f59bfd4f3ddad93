import json
from collections import Counter
from datetime import UTC, datetime, timedelta

from hypothesis import given, settings
from hypothesis import strategies as st

from activity_service.store.formats import RELEASE_1_1
from activity_service.times import EARLIEST, LATEST
from activity_service.tracking.index.periods import LENGTHS, period_of, shorter_between, span_of
from activity_service.tracking.search import scanner
from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from tests.support.faults import FaultyStore
from tests.tracking.calls import answer, create, find, path, uuids
from tests.web.marks import on_one_store

START = datetime(2026, 3, 1, 23, 50, tzinfo=UTC)
moments = st.integers(EARLIEST, LATEST)


@settings(derandomize=True, deadline=None)
@given(moments, st.integers(0, 3), st.integers(0, 10**10), st.integers(0, 10**10))
def test_a_period_holds_its_moment_and_is_among_those_of_any_span_around_it(moment, level, before, after):
    period = period_of(moment, level)
    span = span_of(period)
    assert (moment in span, span.stop - span.start) == (True, LENGTHS[level])
    lowest, highest = shorter_between(max(EARLIEST, moment - before), min(LATEST, moment + after))
    assert (lowest <= period <= highest) == (level > 0)


async def fill(instances, count, apart):
    made = []
    for number in range(count):
        api, created = instances[number % len(instances)], START + timedelta(seconds=number * apart)
        data = {"indices": ["pool", "pool,host", *(["rare"] * (number % 50 == 0))], "pool": "a", "host": number % 7}
        made.append(await create(api, state=2, created=created.isoformat(), data=data | {"rare": 1}))
    return made


async def partitions(store):
    return Counter([(row["key_name"], row["shard"], row["day"]) async for row in store.walk_all(REQUEST_INDEX)])


async def test_a_busy_index_gets_shorter_periods_and_a_quiet_one_keeps_its_days(serve, store, monkeypatch):
    instances = [await serve(partition_size=0.002, followers=False) for _ in range(2)]
    made = await fill(instances, 240, 5)
    sizes = await partitions(store)
    lengths = {(name, span_of(period).stop - span_of(period).start) for name, _, period in sizes}
    assert lengths >= {("pool", each) for each in LENGTHS}
    assert {length for name, length in lengths if name == "rare"} == {LENGTHS[0]}
    assert max(sizes.values()) < 60  # The setting is about 16 keys. Without periods, two would have 120 each.

    monkeypatch.setattr(scanner, "_MOST_PERIODS", 5)
    newest = uuids(made[::-1])
    for limit in (7, 1000):
        assert await find(instances[0], {"limit": limit}) == newest
        assert await find(instances[1], {"pool": "a", "host": 3, "limit": limit}) == uuids(made[3::7][::-1])
        by_host = await find(instances[0], {"pool": "a", "host[gte]": 0, "limit": limit})
        assert by_host == [uuid for host in range(7) for uuid in uuids(made[host::7][::-1])]
    span = {"created_after": made[100]["created"], "created_before": made[200]["created"], "limit": 9}
    assert set(await find(instances[0], span)) >= set(uuids(made[101:200]))
    for record in made:
        assert (await instances[0].delete(path(record))).status == 204
    assert await partitions(store) == {}


@on_one_store
async def test_first_page_reads_few_of_many_periods(serve, store):
    made = await fill([await serve(partition_size=0.0001, followers=False)], 200, 20)
    reader = await serve(store=(counted := FaultyStore(store)), followers=False)
    page = answer(await reader.get("/v1/requests?limit=3"))
    assert uuids(page["items"]) == uuids(made[:-4:-1])
    scans = [call.partitions for call in counted.calls if call.operation == "scan" and call.table is REQUEST_INDEX]
    assert sum(len(periods) for *_, periods in scans) < 30 < len({key[2] for key in await partitions(store)})


@on_one_store
async def test_only_days_are_used_until_the_upgrade_is_finished(serve, store):
    unfinished = FaultyStore(store)
    unfinished.format = RELEASE_1_1
    await fill([await serve(store=unfinished, partition_size=0.0001, followers=False)], 30, 1)
    assert min(period for *_, period in await partitions(store)) > 0
    assert not [row async for row in store.walk_all(REQUEST) if "periods" in json.loads(row["document"])]
