"""The duty that reads the journal in order: it settles each entry, and hands the committed ones on."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial

from activity_service.followers.followers import Duty, skipping
from activity_service.followers.leases import ShardLease, lease_rows
from activity_service.journal.checkpoints import NAME, position
from activity_service.journal.log import Entry, Journal
from activity_service.runtime import Runtime
from activity_service.times import SECOND, format_time

_BATCH = 200
_SETTLED_AT_ONCE = 16

Consumer = Callable[[int, Sequence[Entry], int], Awaitable[None]]
"""Takes a shard, its next committed entries (all from one minute), and the stamp up to which they are complete.

It may be given the same entries again, in other batches.
"""


class JournalReader:
    def __init__(self, runtime: Runtime, journal: Journal, open_namespace: Callable[[str], object]) -> None:
        """`open_namespace` makes sure that the journal has a namespace's settlers."""
        self.duty = Duty(NAME, 2.0, self._advance)
        self._runtime = runtime
        self._journal = journal
        self._open_namespace = open_namespace
        self._notes = runtime.budgets.notes
        self.consumers: list[Consumer] = []

    async def catch_up(self) -> None:
        """Read every shard up to now, without its lease. A follower that runs meanwhile only repeats the work."""
        runtime, now = self._runtime, self._runtime.clock()
        if recent := await self._journal.read_across(now - runtime.settle, now + runtime.skew):
            await asyncio.sleep((max(entry.stamp for entry in recent) + runtime.settle - now) / SECOND + 0.01)
        rows = await lease_rows(runtime.store)
        for shard in range(runtime.store.shards):
            lease = ShardLease(runtime, shard, rows.get(shard))
            while await self._advance(lease):
                pass

    async def replay(self, shard: int, after: int, until: int) -> AsyncIterator[list[Entry]]:
        """A span's committed entries once more, a batch at a time."""
        while after < until:
            entries, after = await self._journal.read(shard, after, until, _BATCH)
            yield await self._committed(entries)

    async def _advance(self, lease: ShardLease) -> bool:
        """It stays the settle time behind the clock, so that no entry whose swap can still apply lands behind it."""
        until = self._runtime.clock() - self._runtime.settle
        after = await position(self._runtime, lease, until)
        if after >= until:
            return False
        read = partial(self._journal.read, lease.shard, after, until, _BATCH)
        async with self._notes.hold(read, _weight) as (entries, through):
            if committed := await self._committed(entries):
                for consume in self.consumers:
                    with skipping(NAME, f"shard {lease.shard} through {format_time(through)}"):
                        await consume(lease.shard, committed, through)
        lease.checkpoints[NAME] = through
        return through < until

    async def _committed(self, entries: list[Entry]) -> list[Entry]:
        doubtful = [at for at, entry in enumerate(entries) if not entry.committed]
        for start in range(0, len(doubtful), _SETTLED_AT_ONCE):
            group = doubtful[start : start + _SETTLED_AT_ONCE]
            settled = await asyncio.gather(*(self._settle(entries[at]) for at in group))
            for at, entry in zip(group, settled, strict=True):
                entries[at] = entry
        return [entry for entry in entries if entry.committed]

    async def _settle(self, entry: Entry) -> Entry:
        with skipping(NAME, entry.subject):
            self._open_namespace(entry.namespace)
            settle = self._journal.settlers.get((entry.namespace, entry.kind))
            if settle and await settle(entry):
                await self._journal.store_audit(entry)
                return replace(entry, committed=True)
        return entry


def _weight(batch: tuple[list[Entry], int]) -> int:
    """Each note is held as text, and parsed."""
    return sum(3 * len(entry.note) for entry in batch[0])
