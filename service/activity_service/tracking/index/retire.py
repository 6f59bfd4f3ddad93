"""Removes the names and days that no request uses. `catalog.py` says why this can't hide a request."""

import asyncio

from activity_service.ledger.ledger import LONGEST_TRANSACTION
from activity_service.runtime import Runtime
from activity_service.store import Bound, Delete, Row, Table
from activity_service.times import SECOND
from activity_service.tracking.index.catalog import ANNOUNCEMENT_LIFE, TRUST, mark
from activity_service.tracking.index.keys import QUEUE_PREFIX, QUEUED, queued_text
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.record import COMPLETE, IN_PROGRESS, INITIATED
from activity_service.tracking.tables import INDEX_DAY, REQUEST_INDEX

_MOST_STRAYS = 10


class Retiring:
    def __init__(self, runtime: Runtime, repair: Repair) -> None:
        self._repair = repair
        self._runtime = runtime
        self._store = runtime.store

    async def retire(self, table: Table, rows: list[Row]) -> None:
        """The rows are of `index_name` or of `index_day`."""
        cutoff = self._runtime.clock() - 3 * ANNOUNCEMENT_LIFE
        unused = [row for row in rows if row["stamp"] < cutoff and not await self._is_used(row)]
        if not unused:
            return
        marks = [mark(table, row) for row in unused]
        await self._store.write(marks)
        await asyncio.sleep((TRUST + LONGEST_TRANSACTION) / SECOND)
        await self._runtime.whole.barrier()
        for row, marked in zip(unused, marks, strict=True):
            if not await self._is_used(row):
                await self._store.write([Delete(table, marked.key, marked.stamp)])

    async def _is_used(self, row: Row) -> bool:
        """In the order in which a request moves."""
        name = row["key_name"]
        if "day" in row:
            return await self._has_keys(name, COMPLETE, row["day"])
        if name.startswith(QUEUE_PREFIX):
            own, shards = Bound((queued_text(name.removeprefix(QUEUE_PREFIX), None) + "\0",)), range(self._store.shards)
            if await self._store.scan(REQUEST_INDEX, (QUEUED, INITIATED, shards, 0), limit=1, start=own, end=own):
                return True
        if await self._has_keys(name, INITIATED, 0) or await self._has_keys(name, IN_PROGRESS, 0):
            return True
        async for day in self._store.scan_all(INDEX_DAY, (name,), page=16):
            if await self._has_keys(name, COMPLETE, day["day"]):
                return True
        return False

    async def _has_keys(self, name: str, state: int, day: int) -> bool:
        """A few stray keys, which another stage has yet to remove, don't keep a row until the next sweep."""
        for _ in range(_MOST_STRAYS):
            keys = await self._store.scan(REQUEST_INDEX, (name, state, range(self._store.shards), day), limit=1)
            if not keys:
                return False
            await self._repair.check(keys[:1])
            if await self._store.get(REQUEST_INDEX, REQUEST_INDEX.key_of(keys[0])):
                break
        return True
