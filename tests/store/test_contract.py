"""What every `Store` promises. Each test runs on both engines."""

import asyncio
import itertools
import random
import threading

import pytest

from activity_service.errors import Unavailable
from activity_service.journal.tables import JOURNAL
from activity_service.store import Bound, Delete, Put, Swap, Transaction
from activity_service.store.base import TablePart
from activity_service.store.opening import DEFAULT_SHARDS, open_store
from activity_service.store.sqlite.store import SqliteStore
from activity_service.tables import TABLES
from activity_service.times import system_clock
from activity_service.tracking.tables import ENTITY_LOCK, INDEX_DAY, INDEX_NAME, REQUEST, REQUEST_INDEX
from tests.support.waiting import eventually

ENTRY = (0, 0, 5, "w")
PARTITION = ("name", 0, 0, 0)
MEGABYTE = "é" * 2**19


def entry(stamp, ttl=0, key=ENTRY, **values):
    return Put(JOURNAL, key, values, stamp, ttl)


def indexed(value, recency=0, uuid="u", partition=PARTITION):
    return Put(REQUEST_INDEX, (*partition, value, recency, uuid, 0), {"stamp": 1}, 1)


def version(write_id, document="{}"):
    return {"write_id": write_id, "stamp": 1, "version": 1, "lineage": "", "document": document}


async def cells(store, key=ENTRY):
    """The columns of a journal row that hold a value, or None if there is no row."""
    row = await store.get(JOURNAL, key)
    return row and {column: row[column] for column in JOURNAL.values if row[column] is not None}


async def gone(store, table, key):
    return await store.get(table, key) is None


def blank(table, text="x"):
    samples = {str: text, int: 7, bool: True}
    return {column: samples[kind] for column, kind in table.columns.items()}


async def test_a_new_store_answers_and_is_empty(store):
    await store.ping()
    await store.write([])
    assert store.shards == DEFAULT_SHARDS
    assert 0 < store.created <= system_clock()
    assert await store.get(JOURNAL, ENTRY) is None
    assert await store.get_many(REQUEST, []) == await store.get_many(REQUEST, ["absent"]) == []
    assert await store.scan(JOURNAL, (0, 0), limit=1) == await store.walk(JOURNAL, after=None, limit=1) == []


async def test_every_declared_table_holds_a_row(store):
    for table in TABLES:
        row = blank(table)
        key, values = table.key_of(row), {column: row[column] for column in table.values}
        if table.guard:
            assert await store.swap(table, key, None, values) is Swap.APPLIED
        else:
            await store.write([Put(table, key, values, 1)])
        assert await store.get(table, key) == row


async def test_values_come_back_as_they_went_in(store):
    key = (-(2**63), 2**63 - 1, 0, "")
    await store.write([entry(1, key=key, kind="", subject="a\0b'\"?%s😀", note="007", committed=False)])
    row = await store.get(JOURNAL, key)
    assert JOURNAL.key_of(row) == key
    assert (row["kind"], row["subject"], row["note"]) == ("", "a\0b'\"?%s😀", "007")
    assert row["committed"] is False


async def test_another_connection_sees_what_was_acknowledged(store, store_url):
    await store.write([entry(1, note="kept")])
    other = await open_store(store_url, TABLES, shards=3, wait=60)
    try:
        assert await cells(other) == {"note": "kept"}
        assert (other.shards, other.created) == (store.shards, store.created)
    finally:
        await other.close()


async def test_get_many_returns_each_row_that_exists_once(store):
    names = [f"id-{number}" for number in range(45)]
    await asyncio.gather(*(store.swap(REQUEST, (name,), None, version("a")) for name in names))
    rows = await store.get_many(REQUEST, [*names, "absent", *names[:3]])
    assert sorted(row["uuid"] for row in rows) == sorted(names)


async def test_text_sorts_by_its_utf8_bytes(store):
    texts = ["", "\0", "10", "9", "A", "a", "a\0", "a\0\0", "a\0b", "a\1", "a ", "ab", "é", "\uffff", "😀"]
    await store.write([indexed(text) for text in reversed(texts)])
    rows = await store.scan(REQUEST_INDEX, PARTITION, limit=100)
    assert [row["key_value"] for row in rows] == sorted(texts, key=str.encode)


async def test_integers_sort_by_value(store):
    numbers = [-(2**63), -10, -1, 0, 9, 10, 2**63 - 1]
    await store.write([indexed("k", number) for number in reversed(numbers)])
    assert [row["recency"] for row in await store.scan(REQUEST_INDEX, PARTITION, limit=100)] == numbers


async def test_a_nul_delimited_prefix_is_a_slice(store):
    await store.write([indexed(text) for text in ["a", "a\0", "a\0b\0", "a\1", "ab\0"]])
    rows = await store.scan(REQUEST_INDEX, PARTITION, limit=9, start=Bound(("a\0",)), end=Bound(("a\1",), False))
    assert [row["key_value"] for row in rows] == ["a\0", "a\0b\0"]


@pytest.mark.parametrize("shards", [0, [0, 1]], ids=["one partition", "several"])
async def test_any_pair_of_bounds_selects_what_comparing_tuples_does(store, shards):
    keys = list(itertools.product("abc", (-1, 1), "uv", [0]))
    await store.write([indexed(*key[:3]) for key in keys])
    points = [("b",), ("bb",), ("a", 1), ("b", 0), ("b", 1, "u"), ("c", -1, "v", 0)]
    bounds = [None, *(Bound(point, inclusive) for point in points for inclusive in (True, False))]

    def admits(bound, key, side):
        if bound is None:
            return True
        head = key[: len(bound.key)]
        return bound.inclusive if head == bound.key else (head > bound.key) == (side == "start")

    for start, end in itertools.product(bounds, bounds):
        rows = await store.scan(REQUEST_INDEX, ("name", 0, shards, 0), limit=99, start=start, end=end)
        expected = [key for key in keys if admits(start, key, "start") and admits(end, key, "end")]
        assert [REQUEST_INDEX.key_of(row)[4:] for row in rows] == expected, (start, end)


async def test_the_limit_applies_to_each_partition(store):
    partitions = list(itertools.product(["name"], (0, 1, 2), range(30), [0]))
    await store.write([indexed(text, partition=partition) for partition in partitions for text in "cba"])
    found = {}
    for row in await store.scan(REQUEST_INDEX, ("name", [0, 1, 2], range(30), 0), limit=2):
        found.setdefault(REQUEST_INDEX.key_of(row)[:4], []).append(row["key_value"])
    assert found == {partition: ["a", "b"] for partition in partitions}


@pytest.mark.parametrize(("shards", "count"), [([], 0), ([0, 0], 1), ([0] * 100, 1)], ids=["none", "twice", "often"])
async def test_a_scan_reads_each_named_partition_once(store, shards, count):
    await store.write([indexed("a")])
    assert len(await store.scan(REQUEST_INDEX, ("name", 0, shards, 0), limit=5)) == count


async def test_a_scan_is_not_cut_off_at_the_drivers_page_size(store):
    await store.write([Put(INDEX_DAY, ("n", day), {"stamp": 1}, 1) for day in range(5100)])
    assert len(await store.scan(INDEX_DAY, ("n",), limit=6000)) == 5100


@pytest.mark.parametrize("page", [1, 3, 6, 7])
async def test_scan_all_reads_a_slice_whatever_the_page_size(store, page):
    await store.write([Put(INDEX_DAY, ("n", day), {"stamp": 1}, 1) for day in range(10)])
    rows = store.scan_all(INDEX_DAY, ("n",), start=Bound((2,)), end=Bound((7,)), page=page)
    assert [row["day"] async for row in rows] == [2, 3, 4, 5, 6, 7]


async def test_a_walk_meets_every_row_once(store):
    puts = [indexed(text, partition=("name", 0, shard, 0)) for shard in range(5) for text in "abcd"[: shard + 1]]
    locks = [("name", str(number)) for number in range(7)]
    await store.write(puts)
    for key in locks:
        await store.swap(ENTITY_LOCK, key, None, {"ticket": "t", "holder": "h", "basis": "", "taken": 1})
    for (table, keys), page in itertools.product(
        [(REQUEST_INDEX, [put.key for put in puts]), (ENTITY_LOCK, locks)], (1, 3, 100)
    ):
        assert sorted([table.key_of(row) async for row in store.walk_all(table, page)]) == keys


async def test_the_parts_of_a_walk_share_no_row_and_miss_none(store):
    keys = [(shard, 0, stamp, "w") for shard in range(40) for stamp in range(3)]
    await store.write([entry(1, key=key) for key in keys])
    parts = []
    for number in range(5):
        found = []
        while rows := await store.walk(JOURNAL, after=found[-1] if found else None, limit=2, part=TablePart(number, 5)):
            found += map(JOURNAL.key_of, rows)
        parts.append(found)
    assert sorted(itertools.chain(*parts)) == keys
    # SQLite has no ring to divide, so its first part is the whole table.
    assert sum(map(bool, parts)) == (1 if isinstance(store, SqliteStore) else 5)


async def test_a_walk_goes_on_from_a_row_that_was_deleted(store):
    await store.write([Put(INDEX_DAY, (name, day), {"stamp": 1}, 1) for name in "abc" for day in (1, 2, 3)])
    met = []
    async for row in store.walk_all(INDEX_DAY, page=2):
        met.append(INDEX_DAY.key_of(row))
        await store.write([Delete(INDEX_DAY, met[-1], 1)])
    assert sorted(met) == list(itertools.product("abc", (1, 2, 3)))


OUTCOMES = {
    "the later put wins": ([entry(1, note="z"), entry(2, note="a")], {"note": "a"}),
    "a repeated put changes nothing": ([entry(1, note="a"), entry(1, note="a")], {"note": "a"}),
    "a delete wins a tie": ([entry(1, note="a"), Delete(JOURNAL, ENTRY, 1)], None),
    "an earlier put stays deleted": ([entry(1, note="a"), Delete(JOURNAL, ENTRY, 2)], None),
    "an earlier delete removes nothing": ([entry(2, note="a"), Delete(JOURNAL, ENTRY, 1)], {"note": "a"}),
    "the later delete is remembered": (
        [Delete(JOURNAL, ENTRY, 3), Delete(JOURNAL, ENTRY, 1), entry(2, note="a")],
        None,
    ),
    "a put of no columns makes a row": ([entry(1)], {}),
    "partial puts at one stamp add up": ([entry(1, note="a"), entry(1, kind="k")], {"note": "a", "kind": "k"}),
    "each column keeps its latest value": (
        [entry(1, note="a", kind="old"), entry(2, note="b", subject="s"), entry(3, kind="new")],
        {"note": "b", "kind": "new", "subject": "s"},
    ),
    "a later put of None clears a column": ([entry(1, note="a", kind="k"), entry(2, note=None)], {"kind": "k"}),
    "a delete removes the columns before it": (
        [entry(1, note="a"), Delete(JOURNAL, ENTRY, 2), entry(3, kind="k")],
        {"kind": "k"},
    ),
}


@pytest.mark.parametrize(("mutations", "expected"), OUTCOMES.values(), ids=OUTCOMES)
async def test_stamps_decide_whatever_the_order_of_arrival(store, mutations, expected):
    for number, order in enumerate(itertools.permutations(mutations)):
        apart, together = (0, 0, number, "apart"), (0, 0, number, "together")
        for mutation in order:
            await store.write([mutation._replace(key=apart)])
        await store.write([mutation._replace(key=together) for mutation in order])
        assert (await cells(store, apart), await cells(store, together)) == (expected, expected), order


async def test_an_expired_row_is_gone_from_every_read(store):
    await store.write([entry(1, ttl=4, note="brief")])
    await store.swap(REQUEST, ("id",), None, version("a"))
    await store.swap(REQUEST, ("id",), "a", version("b"), ttl=4)
    assert await cells(store) == {"note": "brief"}
    assert await store.get(REQUEST, ("id",))

    await eventually(lambda: gone(store, REQUEST, ("id",)))

    assert await store.get(JOURNAL, ENTRY) is None
    assert await store.get_many(REQUEST, ["id"]) == await store.scan(JOURNAL, (0, 0), limit=1) == []
    assert [row for table in (JOURNAL, REQUEST) async for row in store.walk_all(table)] == []
    assert await store.swap(REQUEST, ("id",), "b", version("c")) is Swap.LOST
    assert await store.swap(REQUEST, ("id",), None, version("c")) is Swap.APPLIED
    await store.write([entry(2, kind="new")])
    assert await cells(store) == {"kind": "new"}


async def test_a_ttl_belongs_to_the_columns_written_with_it(store):
    renewed, late, mixed, shortened = ((0, 0, number, "w") for number in range(4))
    await store.swap(REQUEST, ("id",), None, version("a"), ttl=2)
    await store.swap(REQUEST, ("id",), "a", version("b"))
    await store.write([entry(1, 1, renewed, note="a"), entry(2, 0, late, note="b"), entry(1, 0, mixed, note="a")])
    await store.write([entry(2, 0, renewed, note="b"), entry(1, 1, late, note="a"), entry(2, 1, mixed, kind="k")])
    await store.write([entry(1, 0, shortened, note="a")])
    await store.write([entry(2, 2, shortened, note="b")])

    await eventually(lambda: gone(store, JOURNAL, shortened))

    assert [await cells(store, key) for key in (renewed, late, mixed)] == [{"note": "b"}, {"note": "b"}, {"note": "a"}]
    assert await store.get(REQUEST, ("id",))


@pytest.mark.parametrize("years", [15, 100])
async def test_a_ttl_of_any_length_is_taken(store, years):
    ttl = years * 365 * 86400
    await store.write([entry(1, ttl, note="a")])
    assert await store.swap(REQUEST, ("id",), None, version("a"), ttl) is Swap.APPLIED
    assert await cells(store) == {"note": "a"}


async def test_a_swap_applies_only_against_the_guard_that_it_expects(store):
    steps = [
        ("a", version("x"), Swap.LOST, None),
        ("a", None, Swap.LOST, None),
        (None, None, Swap.APPLIED, None),
        (None, version("a"), Swap.APPLIED, "a"),
        (None, version("x"), Swap.LOST, "a"),
        (None, None, Swap.LOST, "a"),
        ("", version("x"), Swap.LOST, "a"),
        ("a", version("b"), Swap.APPLIED, "b"),
        ("a", version("b"), Swap.LOST, "b"),
        ("a", None, Swap.LOST, "b"),
        ("b", None, Swap.APPLIED, None),
        (None, version("c"), Swap.APPLIED, "c"),
    ]
    for expected, values, outcome, guard in steps:
        assert await store.swap(REQUEST, ("id",), expected, values) is outcome, (expected, values)
        assert await store.get(REQUEST, ("id",)) == (guard and {"uuid": "id", **version(guard)})


async def test_a_swap_replaces_every_column(store):
    await store.swap(REQUEST, ("id",), None, version("a", "first"))
    await store.swap(REQUEST, ("id",), "a", version("b", None))
    assert (await store.get(REQUEST, ("id",)))["document"] is None


async def test_one_of_many_racing_swaps_wins(store):
    expected = None
    for turn in range(3):
        racers = [f"{turn}-{number}" for number in range(8)]
        outcomes = await asyncio.gather(*(store.swap(REQUEST, ("id",), expected, version(name)) for name in racers))
        expected = (await store.get(REQUEST, ("id",)))["write_id"]
        results = dict(zip(racers, outcomes, strict=True))
        assert results.pop(expected) is not Swap.LOST
        assert Swap.APPLIED not in results.values()


async def test_a_row_may_hold_a_megabyte(store):
    await store.write([entry(1, note=MEGABYTE), indexed("beside it")])
    assert await store.swap(REQUEST, ("id",), None, version("a", MEGABYTE)) is Swap.APPLIED
    assert await cells(store) == {"note": MEGABYTE}
    assert (await store.get(REQUEST, ("id",)))["document"] == MEGABYTE


async def test_one_write_takes_a_thousand_keys_of_16_kib(store):
    texts = [f"{number:04}".ljust(16 * 1024, "k") for number in range(1000)]
    puts = [indexed(text, partition=("name", 0, number % 16, 0)) for number, text in enumerate(texts)]
    await store.write(puts)
    rows = await store.scan(REQUEST_INDEX, ("name", 0, range(16), 0), limit=1000)
    assert sorted(row["key_value"] for row in rows) == texts
    await store.write([Delete(put.table, put.key, 1) for put in puts])
    assert await store.scan(REQUEST_INDEX, ("name", 0, range(16), 0), limit=1) == []


async def test_each_of_many_writers_reads_its_own_write(store):
    async def write_and_read(number):
        key = (str(random.randrange(40)), str(number))
        await store.write([Put(INDEX_NAME, key, {"stamp": number}, 1)])
        return (await store.get(INDEX_NAME, key))["stamp"]

    assert await asyncio.gather(*map(write_and_read, range(600))) == list(range(600))


@pytest.mark.parametrize("bad", [entry(1, note="\ud800"), entry(1, key=(2**64, 0, 0, "w"))], ids=["text", "integer"])
async def test_a_write_that_cannot_be_stored_fails_alone(store, bad):
    good = entry(1, key=(0, 0, 6, "w"), note="good")
    swapped, failed, written = await asyncio.gather(
        store.swap(REQUEST, ("id",), None, version("a")),
        store.write([bad]),
        store.write([good]),
        return_exceptions=True,
    )
    assert isinstance(failed, Exception)
    assert (swapped, written) == (Swap.APPLIED, None)
    assert await cells(store, good.key) == {"note": "good"}


async def test_a_write_that_cassandra_rejects_fails_alone(cassandra_store):
    empty_key = Put(INDEX_NAME, ("", "n"), {"stamp": 1}, 1)
    failed, written = await asyncio.gather(
        cassandra_store.write([empty_key]), cassandra_store.write([entry(1, note="good")]), return_exceptions=True
    )
    assert isinstance(failed, Unavailable)
    assert written is None
    assert await cells(cassandra_store) == {"note": "good"}


async def test_a_closed_store_is_unavailable(store_url):
    store = await open_store(store_url, TABLES, wait=60)
    await store.get(JOURNAL, ENTRY)
    await store.close()
    await store.close()
    for call in (store.ping, lambda: store.get(JOURNAL, ENTRY), lambda: store.write([entry(1)])):
        with pytest.raises(Unavailable):
            await call()
    assert await store.swap(REQUEST, ("id",), None, version("a")) is Swap.UNKNOWN


def transaction(expected, write_id, *mutations, is_late=lambda: False):
    return Transaction(REQUEST, ("u",), expected, version(write_id), 0, mutations, is_late)


async def state_of(store):
    row = await store.get(REQUEST, ("u",))
    return row and row["write_id"], [key["key_value"] for key in await store.scan(REQUEST_INDEX, PARTITION, limit=99)]


async def test_a_transaction_applies_whole_or_not_at_all(store):
    first = await store.transact(transaction(None, "a", indexed("a")))
    await store.barrier()
    if not store.has_transactions:
        assert (first, await state_of(store)) == (None, (None, []))
        return
    move = indexed("b"), Delete(REQUEST_INDEX, indexed("a").key, 1)
    assert await store.transact(transaction(None, "b", *move)) is Swap.LOST
    assert await store.transact(transaction("a", "b", *move, is_late=lambda: True)) is None
    assert (first, await state_of(store)) == (Swap.APPLIED, ("a", ["a"]))
    assert await store.transact(transaction("a", "b", *move)) is Swap.APPLIED
    assert await state_of(store) == ("b", ["b"])
    assert await store.transact(transaction("b", "c", Delete(REQUEST_INDEX, indexed("b").key, 0))) is Swap.APPLIED
    assert await state_of(store) == ("c", ["b"])


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
async def test_of_racing_transactions_one_applies_and_a_barrier_waits_for_it(store, store_url):
    other, inside, go_on = await open_store(store_url, TABLES), threading.Event(), threading.Event()

    def stall():
        inside.set()
        return not go_on.wait(60)

    try:
        racers = [(store, other)[n % 2].transact(transaction(None, str(n), indexed(str(n)))) for n in range(20)]
        winner = str((outcomes := await asyncio.gather(*racers)).index(Swap.APPLIED))
        assert (outcomes.count(Swap.LOST), await state_of(store)) == (19, (winner, [winner]))

        slow = asyncio.create_task(other.transact(transaction(winner, "slow", is_late=stall)))
        await eventually(inside.is_set)
        barrier = asyncio.create_task(store.barrier())
        for _ in range(20):
            assert ((await state_of(store))[0], barrier.done()) == (winner, False)
        go_on.set()
        await barrier
        assert ((await state_of(store))[0], await slow) == ("slow", Swap.APPLIED)
    finally:
        go_on.set()
        await other.close()
