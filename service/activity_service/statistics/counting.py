"""Counts the milestones that the journal's reader hands on. Nothing is incremented, so nothing is counted twice."""

import itertools
from collections.abc import Iterable, Sequence

import msgspec

from activity_service.journal.log import Entry
from activity_service.journal.reader import JournalReader
from activity_service.jsontext import dumps
from activity_service.runtime import Runtime
from activity_service.settings import MAX_SHARDS
from activity_service.statistics.counts import OVERALL, RESOLUTIONS, Counts, total
from activity_service.statistics.sums import Sums
from activity_service.statistics.tables import SHARE
from activity_service.store import Put
from activity_service.store.namespaced import qualified
from activity_service.times import MINUTE
from activity_service.tracking.notes import Milestone, milestones_in

ShardCounts = dict[str, Counts]
"""For each queue of each namespace, by its qualified name."""

_read_share = msgspec.json.Decoder(tuple[int, ShardCounts]).decode


class Counting:
    """A shard's share of a minute is stored with the journal position that it covers, and stamped with it too.

    Each total is then summed from the level below. Of several followers that do so at once, the last to write
    its own part sees all the parts.
    """

    def __init__(self, runtime: Runtime, reader: JournalReader) -> None:
        self._store = runtime.whole
        self._reader = reader
        self._sums = Sums(runtime)
        self._share_ttl = runtime.settings.journal_retention + 3600

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        events = milestones_in(entries)
        if not events:
            return
        moment = events[0][0].stamp
        row = await self._store.get(SHARE, (moment // MINUTE, shard))
        covered, stored = _read_share(row["counts"]) if row else (0, {})
        share = _with(stored, (event for event in events if event[0].stamp > covered))
        if moment <= covered:
            share = await _recounted(self._reader, share, shard, moment, max(covered, through))
        if share != stored:
            position = max(through, covered + 1)
            values = {"counts": dumps((position, share))}
            await self._store.write([Put(SHARE, (moment // MINUTE, shard), values, position, self._share_ttl)])
        queues = [queue for event in events for queue in _counted_in(*event)]
        grown = [queue for queue in share if share[queue] != stored.get(queue)]
        await self._sum_up(list(dict.fromkeys(queues + grown)), moment)

    async def _sum_up(self, queues: list[str], moment: int) -> None:
        rows = await self._store.scan(SHARE, (moment // MINUTE,), limit=MAX_SHARDS)
        shares = [_read_share(row["counts"])[1] for row in rows]
        totals = {queue: total(share[queue] for share in shares if queue in share) for queue in queues}
        await self._store.write([RESOLUTIONS["minute"].put(queue, moment, totals[queue]) for queue in queues])
        counted = await self._sums.read_through()
        for finer, step in itertools.pairwise(RESOLUTIONS.values()):
            totals = await self._sums.of(step, finer, totals, moment, counted)
            await self._store.write([step.put(queue, moment, totals[queue]) for queue in queues])


async def _recounted(reader: JournalReader, share: ShardCounts, shard: int, moment: int, through: int) -> ShardCounts:
    """An entry behind the share's position is a repeat, unless a fast clock put the position there."""
    start, afresh = RESOLUTIONS["minute"].start_of(moment), ShardCounts()
    async for entries in reader.replay(shard, start - 1, min(through, start + MINUTE - 1)):
        afresh = _with(afresh, milestones_in(entries))
    return share | {queue: counts.at_least(share.get(queue, Counts())) for queue, counts in afresh.items()}


def _with(share: ShardCounts, events: Iterable[tuple[Entry, Milestone]]) -> ShardCounts:
    share = dict(share)
    for entry, milestone in events:
        one = Counts(**{milestone.event: 1}, duration=milestone.duration)
        for queue in _counted_in(entry, milestone):
            share[queue] = share.get(queue, Counts()) + one
    return share


def _counted_in(entry: Entry, milestone: Milestone) -> list[str]:
    return [qualified(entry.namespace, queue) for queue in dict.fromkeys((OVERALL, milestone.queue or OVERALL))]
