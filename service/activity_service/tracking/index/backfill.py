"""The duty that gives the requests of an older release their built-in keys, and lists the days of their values."""

import asyncio
from collections.abc import Sequence

import structlog
from prometheus_client import Gauge

from activity_service.followers.followers import Duty
from activity_service.followers.leases import ShardLease, checkpoints_of, lease_rows
from activity_service.jsontext import JsonObject
from activity_service.ledger.rebuild import PAGE, Rebuild
from activity_service.runtime import Runtime
from activity_service.store import TablePart
from activity_service.store.formats import RELEASE_1_1
from activity_service.store.namespaced import DEFAULT
from activity_service.times import DAY, LATEST, SECOND, day_number
from activity_service.tracking.record import Record

log = structlog.get_logger()

SHARDS_LEFT = Gauge(
    "activity_backfill_shards", "Shards whose backfill has yet to finish.", multiprocess_mode="livemostrecent"
)

NAME = "backfill"
UNFINISHED = (
    "Requests that an older release stored may be missing. They are indexed after `activity-service migrate --finish`."
)

_DONE = "done"
_BELIEVED_FOR = 5 * SECOND


class Backfill:
    """Each shard's holder walks its part of the requests once. The checkpoint is the last uuid, and then `done`.

    An older release removes the keys that it doesn't know, so the walk begins only when the upgrade is finished.
    """

    def __init__(self, runtime: Runtime, rebuild: Rebuild[Record]) -> None:
        self._is_needed = runtime.namespace == DEFAULT and runtime.whole.first_format < RELEASE_1_1
        self.duties = [Duty(NAME, 2.0, self._step, timed=False, report=_report)] if self._is_needed else []
        self._runtime = runtime
        self._store = runtime.store
        self._rebuild = rebuild
        self._turn = asyncio.Lock()
        self._finished_until = 0

    async def warnings(self) -> tuple[str, ...]:
        """Ask before the index is read."""
        return () if await self._is_finished() else (UNFINISHED,)

    async def listed_before(self) -> int:
        """The day before which `ValueDays` lists every complete key.

        Release 1.1 may have made the backfill while an instance of 1.0 ran unseen. So until the upgrade is finished,
        the latest days are not taken to be listed.
        """
        if not await self._is_finished():
            return 0
        sure = self._runtime.whole.is_upgraded or not self._is_needed
        return day_number(LATEST) + 1 if sure else day_number(self._runtime.clock() - DAY)

    async def _is_finished(self) -> bool:
        if self._is_needed and self._runtime.uptime() >= self._finished_until:
            rows = await lease_rows(self._store)
            if _left([checkpoints_of(rows.get(shard)) for shard in range(self._store.shards)]):
                return False
            self._finished_until = self._runtime.uptime() + _BELIEVED_FOR
        return True

    async def _step(self, lease: ShardLease) -> bool:
        async with self._turn:  # A process works on one of its shards at a time.
            if (after := lease.checkpoints.get(NAME)) == _DONE or not self._runtime.whole.is_upgraded:
                return False
            working, part = self._runtime.uptime(), TablePart(lease.shard, self._store.shards)
            rows = await self._store.walk(self._rebuild.table, after=after and (after,), limit=PAGE, part=part)
            await self._rebuild.mend(rows)
            lease.checkpoints[NAME] = rows[-1]["uuid"] if rows else _DONE
            if not rows:
                log.info("Finished the backfill of a shard", shard=lease.shard)
            await asyncio.sleep(min(1, (self._runtime.uptime() - working) / SECOND))  # Half its time goes to calls.
            return bool(rows)


def _left(checkpoints: Sequence[JsonObject]) -> int:
    return sum(each.get(NAME) != _DONE for each in checkpoints)


def _report(checkpoints: Sequence[JsonObject]) -> None:
    SHARDS_LEFT.set(_left(checkpoints))
