"""Every other suite trusts these fixtures."""

import asyncio

import pytest

from activity_service.errors import Unavailable
from activity_service.store import Delete, Put, Swap
from activity_service.tables import TABLES
from activity_service.times import DAY, system_clock
from activity_service.tracking.tables import ENTITY_LOCK, INDEX_DAY, INDEX_NAME
from tests.support.faults import FaultyStore

LOCK = {"ticket": "t", "holder": "h", "basis": "", "taken": 1}


async def test_an_emptied_keyspace_keeps_neither_rows_nor_tombstones(cassandra_store):
    store, tomorrow = cassandra_store, system_clock() + DAY
    await store.write([Put(INDEX_NAME, ("k", "n"), {"stamp": 1}, tomorrow), Delete(INDEX_DAY, ("n", 1), tomorrow)])
    assert await store.swap(ENTITY_LOCK, ("k", "v"), None, LOCK) is Swap.APPLIED

    await store.empty()

    assert [row for table in TABLES async for row in store.walk_all(table)] == []
    await store.write([Put(INDEX_DAY, ("n", 1), {"stamp": 1}, 1)])
    assert await store.get(INDEX_DAY, ("n", 1))
    assert await store.swap(ENTITY_LOCK, ("k", "v"), None, LOCK) is Swap.APPLIED


@pytest.mark.parametrize("applied", [False, True])
async def test_an_unknown_swap_applies_or_not_as_told(store, applied):
    faulty = FaultyStore(store)
    faulty.unknown(ENTITY_LOCK, applied=applied)
    assert await faulty.swap(ENTITY_LOCK, ("k", "v"), None, LOCK) is Swap.UNKNOWN
    assert bool(await faulty.get(ENTITY_LOCK, ("k", "v"))) is applied


async def test_a_failure_strikes_only_the_chosen_call(sqlite_store):
    faulty = FaultyStore(sqlite_store)
    faulty.fail("get", "index_day", when=lambda call: call.key == ("n", 2), skip=1)
    for table, key in [(INDEX_NAME, ("n", "2")), (INDEX_DAY, ("n", 1)), (INDEX_DAY, ("n", 2))]:
        await faulty.get(table, key)
    with pytest.raises(Unavailable):
        await faulty.get(INDEX_DAY, ("n", 2))
    await faulty.get(INDEX_DAY, ("n", 2))
    assert (faulty.count(), faulty.count("get", INDEX_DAY), faulty.count("write")) == (5, 4, 0)


async def test_a_held_call_reaches_the_store_only_once_released(sqlite_store):
    faulty = FaultyStore(sqlite_store)
    hold = faulty.hold("write", INDEX_DAY)
    writing = asyncio.create_task(faulty.write([Put(INDEX_DAY, ("n", 1), {"stamp": 1}, 1)]))
    await hold.reached()
    assert await faulty.get(INDEX_DAY, ("n", 1)) is None
    hold.release()
    await writing
    assert await faulty.get(INDEX_DAY, ("n", 1))
