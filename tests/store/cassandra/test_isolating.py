"""Calls share statements on Cassandra. A partition that is slow must cost only the calls that use it."""

import asyncio

import pytest

from activity_service.errors import Unavailable
from activity_service.journal.tables import JOURNAL
from activity_service.store import Put
from activity_service.tracking.tables import REQUEST

SLOW = 7


def put(shard):
    return [Put(JOURNAL, (shard, 0, 1, "w"), {}, 1)]


@pytest.fixture
def stall(monkeypatch):
    """Statements that `touches` picks hang until the returned event is set, and then time out."""
    timed_out = asyncio.Event()

    def install(owner, method, touches):
        real = getattr(owner, method)

        async def stalled(*arguments):
            if touches(*arguments):
                await timed_out.wait()
                raise Unavailable("timed out")
            return await real(*arguments)

        monkeypatch.setattr(owner, method, stalled)
        return timed_out

    yield install
    timed_out.set()


async def test_a_slow_partition_holds_up_only_its_own_writers(cassandra_store, stall):
    store = cassandra_store
    timed_out = stall(store, "_write_batch", lambda batch: any(each.key[0] == SLOW for each in batch))
    writes = [asyncio.ensure_future(store.write(put(shard))) for shard in range(100)]
    slow = writes.pop(SLOW)

    await asyncio.wait_for(asyncio.gather(*writes), 30)
    await asyncio.wait_for(store.write(put(100)), 30)

    assert not slow.done()
    timed_out.set()
    with pytest.raises(Unavailable):
        await slow
    assert len(await store.walk(JOURNAL, after=None, limit=200)) == 100


async def test_a_slow_partition_holds_up_only_its_own_readers(cassandra_store, stall):
    store = cassandra_store
    timed_out = stall(store, "get_many", lambda table, keys: "slow" in keys)
    slow, *others = (asyncio.ensure_future(store.get(REQUEST, (key,))) for key in ["slow", *"abcdef"])

    assert await asyncio.wait_for(asyncio.gather(*others), 30) == [None] * 6

    timed_out.set()
    with pytest.raises(Unavailable):
        await slow
