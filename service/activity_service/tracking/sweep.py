"""The slow walk for what the journal can't find: keys whose entry never landed or expired unread, and unused names."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

import structlog

from activity_service.journal.followers import Duty, skipping
from activity_service.journal.leases import Lease
from activity_service.runtime import Runtime
from activity_service.store import Delete, Row, Table
from activity_service.times import SECOND
from activity_service.tracking.catalog import ANNOUNCEMENT_LIFE
from activity_service.tracking.record import COMPLETE, IN_PROGRESS, INITIATED
from activity_service.tracking.repair import Repair
from activity_service.tracking.tables import INDEX_DAY, INDEX_NAME, REQUEST_INDEX

log = structlog.get_logger()

NAME = "sweep"
_PAGE = 100
_REST = 4  # It rests this many times as long as it works.

Stage = tuple[Table, Callable[[list[Row]], Awaitable[None]]]


class Sweep:
    def __init__(self, runtime: Runtime, repair: Repair, others: Sequence[Stage]) -> None:
        """`others` are more tables to walk. A checkpoint counts the stages, so a new one goes last."""
        self.duty = Duty(NAME, 2.0, self._step, alone=True, timed=False)
        self._runtime = runtime
        self._store = runtime.store
        # No longer than the journal, so that a sweep is always due after an outage that outlasted it.
        self._interval = min(runtime.settings.sweep_interval, runtime.settings.journal_retention) * SECOND
        self._stages = (
            (REQUEST_INDEX, repair.check),
            (INDEX_DAY, self._retire_days),
            (INDEX_NAME, self._retire_names),
            *others,
        )

    async def _step(self, lease: Lease) -> bool:
        now = self._runtime.clock()
        began, stage, after = lease.checkpoints.get(NAME, (self._store.created, len(self._stages), None))
        if stage >= len(self._stages):
            if now < began + self._interval:
                return False
            began, stage, after = now, 0, None
        table, examine = self._stages[stage]
        rows = await self._store.walk(table, after=after and tuple(after), limit=_PAGE)
        with skipping(NAME, table.name):
            await examine(rows)
        lease.checkpoints[NAME] = (began, stage, table.key_of(rows[-1])) if rows else (began, stage + 1, None)
        if not rows and stage + 1 == len(self._stages):
            log.info("Swept the index", seconds=round((now - began) / SECOND, 1))
        await asyncio.sleep(min(5, max(0, _REST * (self._runtime.clock() - now) / SECOND)))
        return True

    async def _retire_days(self, rows: list[Row]) -> None:
        for row in rows:
            cutoff = self._cutoff()
            if row["stamp"] < cutoff and not await self._has_keys(row["key_name"], COMPLETE, row["day"]):
                await self._store.write([Delete(INDEX_DAY, INDEX_DAY.key_of(row), cutoff)])

    async def _retire_names(self, rows: list[Row]) -> None:
        for row in rows:
            cutoff, name = self._cutoff(), row["key_name"]
            if row["stamp"] < cutoff and not (
                await self._has_keys(name, INITIATED, 0)
                or await self._has_keys(name, IN_PROGRESS, 0)
                or await self._store.scan(INDEX_DAY, (name,), limit=1)
            ):
                await self._store.write([Delete(INDEX_NAME, INDEX_NAME.key_of(row), cutoff)])

    def _cutoff(self) -> int:
        """A delete at this stamp can't remove an announcement on which any writer still relies."""
        return self._runtime.clock() - 3 * ANNOUNCEMENT_LIFE

    async def _has_keys(self, name: str, state: int, day: int) -> bool:
        return bool(await self._store.scan(REQUEST_INDEX, (name, state, range(self._store.shards), day), limit=1))
