"""Counts the milestones that the journal's reader hands on. Nothing is incremented, so nothing is counted twice."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import msgspec

from activity_service.journal.log import Entry
from activity_service.jsontext import dumps
from activity_service.runtime import Runtime
from activity_service.settings import MAX_SHARDS
from activity_service.statistics.counts import OVERALL, STEPS, Counts, read_counts, total
from activity_service.statistics.tables import SHARE
from activity_service.store import Put
from activity_service.times import MINUTE
from activity_service.tracking.notes import milestones_in

_read_share = msgspec.json.Decoder(tuple[int, dict[str, Counts]]).decode


class Counting:
    """A shard's share of a minute is stored with the journal position that it covers, and stamped with it too.

    Each total is then summed afresh from the level below. Of several followers that do so at once, the last to write
    its own part sees all the parts.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._store = runtime.store
        self._share_ttl = runtime.settings.journal_retention + 3600

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        events = [(entry.stamp, milestone) for entry, milestone in milestones_in(entries)]
        if not events:
            return
        moment = events[0][0]
        row = await self._store.get(SHARE, (moment // MINUTE, shard))
        covered, share = _read_share(row["counts"]) if row else (0, {})
        queues = {OVERALL: None}
        for stamp, milestone in events:
            for queue in (OVERALL, milestone.queue) if milestone.queue else (OVERALL,):
                queues[queue] = None
                if stamp > covered:
                    one = Counts(**{milestone.event: 1}, duration=milestone.duration)
                    share[queue] = share.get(queue, Counts()) + one
        if through > covered:
            values = {"counts": dumps((through, share))}
            await self._store.write([Put(SHARE, (moment // MINUTE, shard), values, through, self._share_ttl)])
        await self._sum_up(list(queues), moment)

    async def _sum_up(self, queues: list[str], moment: int) -> None:
        rows = await self._store.scan(SHARE, (moment // MINUTE,), limit=MAX_SHARDS)
        shares = [_read_share(row["counts"])[1] for row in rows]
        totals = {queue: total(share[queue] for share in shares if queue in share) for queue in queues}
        await self._store.write([STEPS["minute"].put(queue, moment, totals[queue]) for queue in queues])
        for finer, step in itertools.pairwise(STEPS.values()):
            start, totals = step.start_of(moment), defaultdict(Counts)
            for row in await finer.read(self._store, queues, start, start + step.length):
                totals[row["queue"]] += read_counts(row["counts"])
            await self._store.write([step.put(queue, moment, totals[queue]) for queue in queues])
