"""Rows that are either there or not, such as a membership, where the later of two calls always wins."""

from activity_service.runtime import Runtime
from activity_service.store import Bound, Key, Put, Row, Table

_REMOVAL_MEMORY = 3600


async def next_stamp(runtime: Runtime, table: Table, key: Key) -> int:
    row = await runtime.store.get(table, key)
    return max(runtime.clock(), row["stamp"] + 1 if row else 0)


def mark(table: Table, key: Key, active: bool, stamp: int) -> Put:
    return Put(table, key, {"active": active, "stamp": stamp}, stamp, 0 if active else _REMOVAL_MEMORY)


async def marked(runtime: Runtime, table: Table, partition: Key, after: Key | None, count: int) -> list[Row]:
    """The next `count` rows that are there, or as many as there are."""
    found: list[Row] = []
    while True:
        start = None if after is None else Bound(after, inclusive=False)
        rows = await runtime.store.scan(table, partition, limit=count, start=start)
        found += (row for row in rows if row["active"])
        if len(found) >= count or len(rows) < count:
            return found[:count]
        after = table.key_of(rows[-1])[len(partition) :]
