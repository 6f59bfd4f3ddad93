"""Cleans up the index and the locks after writes that were cut off."""

from functools import partial

from activity_service.journal.log import Entry
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.strays import Strays
from activity_service.runtime import Runtime
from activity_service.tracking.entities.lines import Lines
from activity_service.tracking.index.effects import release_lock
from activity_service.tracking.index.keys import expand, owns, weight_of
from activity_service.tracking.notes import read_note
from activity_service.tracking.record import Record
from activity_service.tracking.tables import REQUEST_INDEX


class Repair(Strays[Record]):
    def __init__(self, runtime: Runtime, ledger: Ledger[Record], lines: Lines) -> None:
        super().__init__(runtime, ledger, REQUEST_INDEX, partial(owns, shards=runtime.store.shards))
        self._lines = lines

    async def settle(self, entry: Entry) -> bool:
        """Finish for a writer that crashed, lost its race, or failed to clean up. True if it had committed."""
        note = read_note(entry.note)
        head = await self.ledger.fence(entry.subject, entry.stamp, await self.ledger.head(entry.subject))
        keyings = note.before, note.after
        async with self._runtime.budgets.keys.cover(sum(map(weight_of, keyings))):
            touched = (key for keying in keyings for key in expand(entry.subject, keying, self._store.shards))
            await self._store.write(self._deletes(touched, head))
        holding = head.item.ticket if head.item and head.item.in_flight else None
        # Only a lock that was held is known to be finished with. One that was being taken may be in use by a retry.
        freed = note.before.lock if note.before and note.before.lock and note.before.lock[2] != holding else None
        if freed and not await release_lock(self._store, freed):
            await self._lines.advance(freed[:2])
        return entry.write_id in head.lineage
