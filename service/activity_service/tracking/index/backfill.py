"""The duty that indexes the requests that the first release stored: their built-in keys, and their history."""

import asyncio
from collections.abc import Sequence

import structlog
from prometheus_client import Gauge

from activity_service.followers.followers import Duty, first_release_follows, note_first_release
from activity_service.followers.leases import ShardLease, checkpoints_of, lease_rows
from activity_service.journal.log import Entry
from activity_service.jsontext import JsonObject
from activity_service.ledger.rebuild import PAGE, Rebuild
from activity_service.runtime import Runtime
from activity_service.store import TablePart
from activity_service.times import DAY, LATEST, SECOND, day_number
from activity_service.tracking.notes import CREATED, milestones_in
from activity_service.tracking.record import Record

log = structlog.get_logger()

SHARDS_LEFT = Gauge(
    "activity_backfill_shards", "Shards whose backfill has yet to finish.", multiprocess_mode="livemostrecent"
)

NAME = "backfill"
UNFINISHED = (
    "Requests that the first release stored are still being indexed by outcome and queue, so some may be missing."
)
_DONE = "done"
_BELIEVED_FOR = 5 * SECOND


class Backfill:
    """Each shard's holder walks its part of the requests once. The checkpoint is the last uuid, and then `done`.

    The first release removes keys that it doesn't know, so the walk starts over while one of its instances is seen.
    """

    def __init__(self, runtime: Runtime, rebuild: Rebuild[Record]) -> None:
        self.duties = [Duty(NAME, 2.0, self._step, timed=False, report=_report)] if runtime.store.upgraded else []
        self._runtime = runtime
        self._store = runtime.store
        self._rebuild = rebuild
        self._turn = asyncio.Lock()
        self._finished_until = 0
        self._mixed = True
        self._mixed_until = 0

    async def warnings(self) -> tuple[str, ...]:
        """Ask before the index is read."""
        return () if await self._is_finished() else (UNFINISHED,)

    async def listed_before(self) -> int:
        """The day before which every complete key is in `index_history`.

        An instance of the first release that doesn't follow is noticed only by its writes, some seconds later. So in a
        store that it may use, the latest days are never taken to be listed.
        """
        if not self._store.upgraded:
            return day_number(LATEST) + 1
        return day_number(self._runtime.clock() - DAY) if await self._is_finished() else 0

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        """The first release's milestones don't say when their request finished."""
        if self._store.upgraded:
            ended = (milestone for _, milestone in milestones_in(entries) if milestone.event != CREATED)
            if any(milestone.finished is None for milestone in ended):
                await note_first_release(self._runtime)

    async def _is_finished(self) -> bool:
        if self._store.upgraded and self._runtime.uptime() >= self._finished_until:
            rows = await lease_rows(self._store)
            if _left([checkpoints_of(rows.get(shard)) for shard in range(self._store.shards)]):
                return False
            self._finished_until = self._runtime.uptime() + _BELIEVED_FOR
        return True

    async def _step(self, lease: ShardLease) -> bool:
        async with self._turn:  # A process works on one of its shards at a time.
            if await self._is_mixed():
                lease.checkpoints.pop(NAME, None)
                return False
            if (after := lease.checkpoints.get(NAME)) == _DONE:
                return False
            working, part = self._runtime.uptime(), TablePart(lease.shard, self._store.shards)
            rows = await self._store.walk(self._rebuild.table, after=after and (after,), limit=PAGE, part=part)
            await self._rebuild.mend(rows)
            lease.checkpoints[NAME] = rows[-1]["uuid"] if rows else _DONE
            if not rows:
                log.info("Finished the backfill of a shard", shard=lease.shard)
            await asyncio.sleep(min(1, (self._runtime.uptime() - working) / SECOND))  # Half its time goes to calls.
            return bool(rows)

    async def _is_mixed(self) -> bool:
        if self._runtime.uptime() >= self._mixed_until:
            self._mixed = await first_release_follows(self._runtime)
            self._mixed_until = self._runtime.uptime() + SECOND
        return self._mixed


def _left(checkpoints: Sequence[JsonObject]) -> int:
    return sum(each.get(NAME) != _DONE for each in checkpoints)


def _report(checkpoints: Sequence[JsonObject]) -> None:
    SHARDS_LEFT.set(_left(checkpoints))
