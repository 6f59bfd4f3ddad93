"""The duty that fails overdue requests that nobody is looking at."""

import asyncio
from collections.abc import Sequence

from activity_service.followers.followers import Duty, SharedScan, skipping
from activity_service.followers.leases import ShardLease
from activity_service.ledger.ledger import Ledger
from activity_service.runtime import Runtime
from activity_service.store import Bound, Row
from activity_service.tracking.index.keys import DEADLINE, timer_value
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.record import INITIATED, Record
from activity_service.tracking.tables import REQUEST_INDEX

NAME = "deadlines"
_BATCH = 16


class Deadlines:
    def __init__(self, runtime: Runtime, ledger: Ledger[Record], repair: Repair) -> None:
        self.duty = Duty(NAME, 1.0, self._fail_overdue)
        self._runtime = runtime
        self._ledger = ledger
        self._repair = repair
        self._first_due = SharedScan(self._due)
        self._resume: dict[int, Bound] = {}

    async def catch_up(self) -> None:
        """For a query that would not meet an overdue request among those in flight. It does one batch of each shard."""
        self._repair.check_later(await self._lapse_all(await self._due(range(self._runtime.store.shards))))

    async def _due(self, shards: Sequence[int], start: Bound | None = None) -> list[Row]:
        partitions, end = (DEADLINE, INITIATED, shards, 0), Bound((timer_value(self._runtime.clock()),))
        return await self._runtime.store.scan(REQUEST_INDEX, partitions, limit=_BATCH, start=start, end=end)

    async def _fail_overdue(self, lease: ShardLease) -> bool:
        """Each pass starts afresh, since a deadline may be set in the past. It steps over what it can't end."""
        now, start = self._runtime.clock(), self._resume.pop(lease.shard, None)
        rows = await (self._due([lease.shard], start) if start else self._first_due(lease.shard))
        await self._repair.check(await self._lapse_all(rows))
        if len(rows) < _BATCH:
            lease.checkpoints[NAME] = now
            return False
        self._resume[lease.shard] = REQUEST_INDEX.after(rows[-1])
        return True

    async def _lapse_all(self, rows: list[Row]) -> list[Row]:
        """Returns the keys that are left over."""
        ended = await asyncio.gather(*map(self._lapse, rows))
        return [row for row, done in zip(rows, ended, strict=True) if not done]

    async def _lapse(self, row: Row) -> bool:
        """True if this call ended the request, and with that removed the key."""
        with skipping(NAME, row["uuid"]):
            head = await self._ledger.head(row["uuid"])
            return await self._ledger.current(row["uuid"], head) not in (head.item, None)
        return False
