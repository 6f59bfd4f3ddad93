"""The duty that fails overdue requests that nobody is looking at."""

import asyncio
from collections.abc import Callable, Sequence

from activity_service.followers.followers import Duty, SharedScan, skipping
from activity_service.followers.leases import ShardLease
from activity_service.runtime import Runtime
from activity_service.store import Bound, Row
from activity_service.store.namespaced import by_namespace, unqualified
from activity_service.tracking.index.keys import timer_value
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.record import INITIATED
from activity_service.tracking.tables import DEADLINE, REQUEST_INDEX

NAME = "deadlines"
_BATCH = 16


class Deadlines:
    """The deadlines of all namespaces share their partitions, so one scan finds all that are due."""

    def __init__(self, runtime: Runtime, repair_of: Callable[[str], Repair]) -> None:
        self.duty = Duty(NAME, 1.0, self._fail_overdue)
        self._runtime = runtime
        self._repair_of = repair_of
        self._first_due = SharedScan(self._due)
        self._resume: dict[int, Bound] = {}

    async def catch_up(self) -> None:
        """For a query that would not meet an overdue request among those in flight. It does one batch of each shard."""
        for namespace, left in (await self._lapse_all(await self._due(range(self._runtime.store.shards)))).items():
            self._repair_of(namespace).check_later(left)

    async def _due(self, shards: Sequence[int], start: Bound | None = None) -> list[Row]:
        partitions, end = (DEADLINE, INITIATED, shards, 0), Bound((timer_value(self._runtime.clock()),))
        return await self._runtime.whole.scan(REQUEST_INDEX, partitions, limit=_BATCH, start=start, end=end)

    async def _fail_overdue(self, lease: ShardLease) -> bool:
        """Each pass starts afresh, since a deadline may be set in the past. It steps over what it can't end."""
        now, start = self._runtime.clock(), self._resume.pop(lease.shard, None)
        rows = await (self._due([lease.shard], start) if start else self._first_due(lease.shard))
        for namespace, left in (await self._lapse_all(rows)).items():
            await self._repair_of(namespace).check(left)
        if len(rows) < _BATCH:
            lease.checkpoints[NAME] = now
            return False
        self._resume[lease.shard] = REQUEST_INDEX.after(rows[-1])
        return True

    async def _lapse_all(self, rows: list[Row]) -> dict[str, list[Row]]:
        """Returns the keys that are left over."""
        ended = await asyncio.gather(*(self._lapse(*unqualified(row["uuid"])) for row in rows))
        return by_namespace(REQUEST_INDEX, (row for row, done in zip(rows, ended, strict=True) if not done))

    async def _lapse(self, namespace: str, uuid: str) -> bool:
        """True if this call ended the request, and with that removed the key."""
        with skipping(NAME, uuid):
            ledger = self._repair_of(namespace).ledger
            head = await ledger.head(uuid)
            return await ledger.current(uuid, head) not in (head.item, None)
        return False
