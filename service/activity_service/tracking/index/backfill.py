"""The duty that gives the requests of an older release their built-in keys, and lists the days of their values."""

import asyncio
from collections.abc import Collection, Sequence

import structlog
from prometheus_client import Gauge

from activity_service.followers.followers import Duty
from activity_service.followers.leases import ShardLease, checkpoints_of, lease_rows
from activity_service.jsontext import JsonObject
from activity_service.ledger.rebuild import PAGE, Rebuild
from activity_service.runtime import Runtime
from activity_service.store import TablePart
from activity_service.store.formats import RELEASE_1_1, RELEASE_1_2
from activity_service.store.namespaced import DEFAULT
from activity_service.times import DAY, LATEST, SECOND, day_number
from activity_service.tracking.index.keys import TASK
from activity_service.tracking.record import Record

log = structlog.get_logger()

SHARDS_LEFT = Gauge(
    "activity_backfill_shards", "Shards whose backfill has yet to finish.", multiprocess_mode="livemostrecent"
)

NAME = "backfill"
_CHECKPOINTS = {RELEASE_1_1: "backfill", RELEASE_1_2: "backfill:1.2"}
"""By the format whose keys a walk wrote. It writes those of the earlier formats too."""
_OWN = _CHECKPOINTS[RELEASE_1_2]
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
        self._first_format = runtime.whole.first_format if runtime.namespace == DEFAULT else RELEASE_1_2
        is_needed = self._first_format < RELEASE_1_2
        self.duties = [Duty(NAME, 2.0, self._step, timed=False, report=_report)] if is_needed else []
        self._runtime = runtime
        self._store = runtime.store
        self._rebuild = rebuild
        self._turn = asyncio.Lock()
        self._finished_until: dict[int, int] = {}

    async def warnings(self, indices: Collection[str]) -> tuple[str, ...]:
        """Ask before these built-in indices are read."""
        is_whole = not indices or await self._is_finished(RELEASE_1_2 if TASK in indices else RELEASE_1_1)
        return () if is_whole else (UNFINISHED,)

    async def listed_before(self) -> int:
        """The day before which `ValueDays` lists every complete key.

        Release 1.1 may have made the backfill while an instance of 1.0 ran unseen. So until the upgrade is finished,
        the latest days are not taken to be listed.
        """
        if not await self._is_finished(RELEASE_1_1):
            return 0
        sure = self._runtime.whole.is_upgraded or self._first_format >= RELEASE_1_1
        return day_number(LATEST) + 1 if sure else day_number(self._runtime.clock() - DAY)

    async def _is_finished(self, needed: int) -> bool:
        if self._first_format < needed and self._runtime.uptime() >= self._finished_until.get(needed, 0):
            rows = await lease_rows(self._store)
            if _left([checkpoints_of(rows.get(shard)) for shard in range(self._store.shards)], needed):
                return False
            self._finished_until[needed] = self._runtime.uptime() + _BELIEVED_FOR
        return True

    async def _step(self, lease: ShardLease) -> bool:
        async with self._turn:  # A process works on one of its shards at a time.
            if (after := lease.checkpoints.get(_OWN)) == _DONE or not self._runtime.whole.is_upgraded:
                return False
            working, part = self._runtime.uptime(), TablePart(lease.shard, self._store.shards)
            rows = await self._store.walk(self._rebuild.table, after=after and (after,), limit=PAGE, part=part)
            await self._rebuild.mend(rows)
            lease.checkpoints[_OWN] = rows[-1]["uuid"] if rows else _DONE
            if not rows:
                log.info("Finished the backfill of a shard", shard=lease.shard)
            await asyncio.sleep(min(1, (self._runtime.uptime() - working) / SECOND))  # Half its time goes to calls.
            return bool(rows)


def _left(checkpoints: Sequence[JsonObject], needed: int = RELEASE_1_2) -> int:
    names = [name for wrote, name in _CHECKPOINTS.items() if wrote >= needed]
    return sum(_DONE not in map(each.get, names) for each in checkpoints)


def _report(checkpoints: Sequence[JsonObject]) -> None:
    SHARDS_LEFT.set(_left(checkpoints))
