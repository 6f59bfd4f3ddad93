"""How much work a queue holds, counted from its keys."""

import asyncio
from collections import Counter
from collections.abc import Set
from typing import NamedTuple

from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.queues.leasing import is_claimable
from activity_service.runtime import Runtime
from activity_service.store import Bound, Row
from activity_service.times import SECOND
from activity_service.tracking.index.keys import QUEUED, lease_index, queue_index, queued_text, timer_value
from activity_service.tracking.record import INITIATED, Record
from activity_service.tracking.tables import REQUEST_INDEX

MOST_COUNTED = 10_000
_MOST_CHECKED = 4 * ROWS_A_READ


class Depth(NamedTuple):
    ready: int
    delayed: int
    running: int
    oldest_ready_seconds: float | None
    blocked: int
    capped: bool


class Depths:
    """A job that moves during the count has two keys for a moment. It is counted once, where it was written last."""

    def __init__(self, runtime: Runtime, ledger: Ledger[Record]) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._ledger = ledger

    async def of(self, queue: str) -> Depth:
        now = self._runtime.clock()
        present, future = Bound((timer_value(now),)), Bound((timer_value(now + 1),))
        running, ready = await asyncio.gather(
            self._keys(lease_index(queue), MOST_COUNTED, start=future),
            self._keys(queue_index(queue), MOST_COUNTED, end=present),
        )
        # A running job's key for its next attempt is in the future too.
        delayed = await self._keys(queue_index(queue), MOST_COUNTED + len(running), start=future)
        groups, seen = (running, ready, delayed), dict[str, tuple[int, int]]()
        for group, keys in enumerate(groups):
            for key in keys:
                if key["stamp"] > seen.get(key["uuid"], (0, 0))[0]:
                    seen[key["uuid"]] = key["stamp"], group
        counts = Counter(group for _, group in seen.values())
        capped = max(counts.values(), default=0) > MOST_COUNTED
        blocked, more = await self._blocked(queue, seen.keys(), sure=not capped)
        ready = [key for key in ready if seen[key["uuid"]] == (key["stamp"], 1)]
        stale, since = await self._oldest(queue, ready, now)
        return Depth(
            ready=min(MOST_COUNTED, len(ready) - stale),
            delayed=min(MOST_COUNTED, counts[2]),
            running=min(MOST_COUNTED, counts[0]),
            oldest_ready_seconds=None if since is None else round(max(0, now - since) / SECOND, 3),
            blocked=min(MOST_COUNTED, blocked),
            capped=capped or more,
        )

    async def _blocked(self, queue: str, timed: Set[str], *, sure: bool) -> tuple[int, bool]:
        """The jobs that have not started and have no timer in the queue, and whether there may be more.

        A job that came during the count looks like one, so the newest are checked against their rows. If `timed` is
        only a part, any job may look like one, and only those that were checked count.
        """
        own, most = Bound((queued_text(queue, None) + "\0",)), MOST_COUNTED + (len(timed) if sure else 0)
        keys = await self._keys(QUEUED, most, start=own, end=own)
        keys.sort(key=lambda key: key["stamp"], reverse=True)
        uuids = list(dict.fromkeys(key["uuid"] for key in keys if key["uuid"] not in timed))
        count = len(uuids[_MOST_CHECKED:]) if sure else 0
        for start in range(0, min(len(uuids), _MOST_CHECKED), ROWS_A_READ):
            heads = await self._ledger.heads(uuids[start : start + ROWS_A_READ])
            count += sum(1 for head in heads.values() if head.item and head.item.blocked and head.item.queue == queue)
        return count, len(keys) > most or count > MOST_COUNTED

    async def _keys(self, name: str, most: int, start: Bound | None = None, end: Bound | None = None) -> list[Row]:
        """All the keys in a span, or else more than `most`, with the first of each shard among them."""
        shards, share = range(self._store.shards), most // self._store.shards + 1
        keys = await self._store.scan(REQUEST_INDEX, (name, INITIATED, shards, 0), limit=share, start=start, end=end)
        for last in REQUEST_INDEX.cut_off(keys, share):
            if len(keys) <= most:
                partition, rest = (name, INITIATED, last["shard"], 0), REQUEST_INDEX.after(last)
                keys += await self._store.scan(
                    REQUEST_INDEX, partition, limit=most + 1 - len(keys), start=rest, end=end
                )
        return keys

    async def _oldest(self, queue: str, ready: list[Row], now: int) -> tuple[int, int | None]:
        """How many of the oldest keys are stale, and since when the first true one waits. An alert rests on this."""
        oldest = sorted(ready, key=_since)[:ROWS_A_READ]
        for stale, key in enumerate(oldest):
            record = (await self._ledger.head(key["uuid"])).item
            if record and record.work and is_claimable(record, queue, now):
                return stale, record.work.claimable
        return len(oldest), _since(oldest[-1]) if len(ready) > len(oldest) else None


def _since(key: Row) -> int:
    """A head start moves a key to before its job was made."""
    return max(int(key["key_value"][:-1]), -int(key["recency"]))
