"""Cassandra fails a read that meets 100,000 dead cells. The store gets past any number."""

import itertools
import random

import pytest

from activity_service.errors import Unavailable
from activity_service.store import Bound, Put, Table
from activity_service.store.cassandra.ranges import Slice
from activity_service.store.cassandra.session import met_too_many_tombstones
from tests.support.keyspaces import SCHEMA_TIMEOUT
from tests.support.waiting import eventually

# An expired row counts once for each of its cells, so wide rows reach the limit with few writes.
CELLS = {f"c{number}": 1 for number in range(50)}
GRAVES = Table("graves", partition={"id": int}, clustering={"name": str, "n": int}, values=dict.fromkeys(CELLS, int))
DEAD = 2500


@pytest.fixture
async def graveyard(cassandra_store):
    columns = ", ".join(f"{name} bigint" for name in CELLS)
    create = f"CREATE TABLE graves (id bigint, name text, n bigint, {columns}, PRIMARY KEY (id, name, n))"
    await cassandra_store.session.execute(create, timeout=SCHEMA_TIMEOUT)

    async def fill(dead, living):
        await cassandra_store.write([Put(GRAVES, key, CELLS, 1) for key in living])
        for at in range(0, len(dead), 250):
            await cassandra_store.write([Put(GRAVES, key, CELLS, 1, 1) for key in dead[at : at + 250]])
        await eventually(lambda: has_expired(dead[-1]), every=0.3)
        await eventually(plain_read_fails, every=0.3)
        return cassandra_store

    async def has_expired(key):
        return await cassandra_store.get(GRAVES, key) is None

    async def plain_read_fails():
        try:
            await cassandra_store.session.execute("SELECT * FROM graves")
        except Unavailable as error:
            return met_too_many_tombstones(error)

    yield fill
    await cassandra_store.session.execute("DROP TABLE graves", timeout=SCHEMA_TIMEOUT)


async def walked(store):
    found = []
    while rows := await store.walk(GRAVES, after=found[-1] if found else None, limit=100):
        found += map(GRAVES.key_of, rows)
    return sorted(found)


async def test_a_walk_gets_past_dead_partitions(graveyard):
    living = [(-number, "a", 0) for number in range(5, 0, -1)]
    store = await graveyard([(number, "a", 0) for number in range(DEAD)], living)
    assert await walked(store) == living


async def test_scans_and_walks_get_past_dead_rows_in_a_partition(graveyard):
    living = [(1, "a", 0), (1, "é", 5), (2, "m", 0)]
    store = await graveyard([(1, chr(ord("b") + number % 3), number) for number in range(DEAD)], living)
    assert [GRAVES.key_of(row) for row in await store.scan(GRAVES, (1,), limit=10)] == living[:2]
    assert sorted(map(GRAVES.key_of, await store.scan(GRAVES, ([1, 2],), limit=10))) == living
    assert await walked(store) == living


def holds(piece, key):
    def encoded(values):
        return tuple(value.encode() if isinstance(value, str) else value for value in values)

    def within(bound, sign):
        if bound is None:
            return True
        mine, limit = encoded(key[: len(bound.key)]), encoded(bound.key)
        return bound.inclusive if mine == limit else (mine > limit) == (sign > 0)

    return within(piece.start, 1) and within(piece.end, -1)


@pytest.mark.parametrize("seed", range(20))
def test_each_key_of_a_slice_is_in_exactly_one_of_its_pieces_all_the_way_down(seed):
    chance = random.Random(seed)
    texts = ["", "\0", "a", "a\0", "ab", "b", "é", "\ud7ff", "\ue000", "\U0010ffff"]
    keys = list(itertools.product(texts, [-(2**63), -1, 0, 1, 2**63 - 1]))
    low, high = sorted(chance.sample(keys, 2))
    ends = (Bound(key[: chance.randint(1, 2)], chance.random() < 0.5) for key in (low, high))
    piece = Slice((str, int), *(chance.choice([None, end]) for end in ends))
    inside = [key for key in keys if holds(piece, key)]
    for _ in range(200):
        if not inside or not (pieces := piece.split()):
            break
        shares = [[key for key in keys if holds(each, key)] for each in pieces]
        assert list(itertools.chain(*shares)) == inside
        piece, inside = chance.choice([pair for pair in zip(pieces, shares, strict=True) if pair[1]])
    assert len(inside) <= 1
