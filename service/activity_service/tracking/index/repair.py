"""Removes keys that their request no longer has, or never came to have."""

from collections.abc import Iterable, Mapping, Sequence

from activity_service.followers.followers import skipping
from activity_service.journal.log import Entry
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import ROWS_A_READ, Ledger
from activity_service.runtime import Runtime
from activity_service.store import Delete, Row
from activity_service.tracking.entities.lines import Lines
from activity_service.tracking.index.effects import release_lock
from activity_service.tracking.index.keys import IndexKey, expand, has_key, keying_of, weight_of
from activity_service.tracking.notes import read_note
from activity_service.tracking.record import Record
from activity_service.tracking.tables import REQUEST_INDEX

_MOST_IN_BACKGROUND = 8


class Repair:
    """A key is judged only once its row's stamp has reached its own, because until then its writer may yet commit."""

    def __init__(self, runtime: Runtime, ledger: Ledger[Record], lines: Lines | None = None) -> None:
        self._lines = lines
        self._runtime = runtime
        self._store = runtime.store
        self._ledger = ledger
        self._budgets = runtime.budgets
        self._in_background = 0

    async def settle(self, entry: Entry) -> bool:
        """Finish for a writer that crashed, lost its race, or failed to clean up. True if it had committed."""
        note = read_note(entry.note)
        head = await self._ledger.fence(entry.subject, entry.stamp, await self._ledger.head(entry.subject))
        keyings = note.before, note.after
        async with self._budgets.keys.cover(sum(map(weight_of, keyings))):
            touched = (key for keying in keyings for key in expand(entry.subject, keying, self._store.shards))
            await self._store.write(self._deletes(touched, head))
        holding = head.item.ticket if head.item and head.item.in_flight else None
        # Only a lock that was held is known to be finished with. One that was being taken may be in use by a retry.
        freed = note.before.lock if note.before and note.before.lock and note.before.lock[2] != holding else None
        if freed and not await release_lock(self._store, freed) and self._lines:
            await self._lines.advance(freed[:2])
        return entry.write_id in head.lineage

    async def check(self, rows: Sequence[Row]) -> None:
        """Judge these rows of the index against their requests."""
        if not rows:
            return
        by_request: dict[str, list[Row]] = {}
        for row in rows:
            by_request.setdefault(row["uuid"], []).append(row)
        uuids, deletes = list(by_request), []
        for start in range(0, len(uuids), ROWS_A_READ):
            async with self._ledger.rows(uuids[start : start + ROWS_A_READ]) as found:
                stored, settled = {row["uuid"]: row for row in found}, self._runtime.clock() - self._runtime.settle
                for uuid in uuids[start : start + ROWS_A_READ]:
                    with skipping("repair", uuid):
                        head, entries = self._ledger.parse(stored[uuid]) if uuid in stored else Head(), by_request[uuid]
                        overdue = max((row["stamp"] for row in entries if row["stamp"] <= settled), default=0)
                        head = await self._ledger.fence(uuid, overdue, head)
                        deletes += self._deletes((key_of(row) for row in entries if row["stamp"] <= head.stamp), head)
        await self._store.write(deletes)

    def check_later(self, rows: Sequence[Row], heads: Mapping[str, Head[Record]] | None = None) -> None:
        """For a reader that met suspect keys. A young key is left to its own writer, who is about to deal with it.

        Those that the reader's `heads` suffice to judge need no second read.
        """
        settled = self._runtime.clock() - self._runtime.settle
        deletes, unjudged = [], []
        for row in rows:
            head = heads.get(row["uuid"]) if heads else None
            if head and row["stamp"] <= head.stamp:
                deletes += self._deletes([key_of(row)], head) if head.stamp <= settled else []
            elif row["stamp"] <= settled:
                unjudged.append(row)
        if deletes:
            self._runtime.tasks.spawn(self._store.write(deletes))
        if unjudged and self._in_background < _MOST_IN_BACKGROUND:
            self._in_background += 1
            self._runtime.tasks.spawn(self.check(unjudged)).add_done_callback(self._ended)

    def _ended(self, _: object) -> None:
        self._in_background -= 1

    def _deletes(self, keys: Iterable[IndexKey], head: Head[Record]) -> list[Delete]:
        """At the row's stamp, so that a delete that arrives late can't remove a key that a later version wrote."""
        keying = keying_of(head.item)
        strays = dict.fromkeys(key for key in keys if not has_key(keying, key, self._store.shards))
        return [Delete(REQUEST_INDEX, key, head.stamp) for key in strays]


def key_of(row: Row) -> IndexKey:
    return IndexKey._make(REQUEST_INDEX.key_of(row))
