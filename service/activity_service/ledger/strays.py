"""Removes from an index the keys that their record no longer has, or never came to have."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

from activity_service.followers.followers import skipping
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.runtime import Runtime
from activity_service.store import Delete, Key, Row, Table

T = TypeVar("T")

_MOST_IN_BACKGROUND = 8


class Strays(Generic[T]):
    """A key is judged only once its row's stamp has reached its own, because until then its writer may yet commit."""

    def __init__(
        self, runtime: Runtime, ledger: Ledger[T], index: Table, keys_of: Callable[[T | None], Callable[[Key], bool]]
    ) -> None:
        """`keys_of` gives a check of whether a key is an item's. Both tables name a record by the same column."""
        self._runtime = runtime
        self._store = runtime.store
        self.ledger = ledger
        self._index = index
        self._keys_of = keys_of
        (self._subject,) = ledger.kind.table.key
        self._in_background = 0

    async def check(self, rows: Sequence[Row]) -> None:
        """Judge these rows of the index against their records."""
        by_record: dict[str, list[Row]] = {}
        for row in rows:
            by_record.setdefault(row[self._subject], []).append(row)
        subjects, deletes = list(by_record), []
        for start in range(0, len(subjects), ROWS_A_READ):
            async with self.ledger.rows(group := subjects[start : start + ROWS_A_READ]) as found:
                stored = {row[self._subject]: row for row in found}
                for subject in group:
                    with skipping("repair", subject):
                        head = self.ledger.parse(stored[subject]) if subject in stored else Head()
                        deletes += await self._judge(subject, head, by_record[subject])
        if deletes:
            await self._store.write(deletes)

    def check_later(self, rows: Sequence[Row], heads: Mapping[str, Head[T]] | None = None) -> None:
        """For a reader that met suspect keys. A young key is left to its own writer, who is about to deal with it.

        Those that the reader's `heads` suffice to judge need no second read.
        """
        settled = self._runtime.clock() - self._runtime.settle
        deletes, unjudged = [], []
        for row in rows:
            head = heads.get(row[self._subject]) if heads else None
            if head and row["stamp"] <= head.stamp:
                deletes += self._deletes([self._index.key_of(row)], head) if head.stamp <= settled else []
            elif row["stamp"] <= settled:
                unjudged.append(row)
        if deletes:
            self._runtime.tasks.spawn(self._store.write(deletes))
        if unjudged and self._in_background < _MOST_IN_BACKGROUND:
            self._in_background += 1
            self._runtime.tasks.spawn(self.check(unjudged)).add_done_callback(self._ended)

    def _ended(self, _: object) -> None:
        self._in_background -= 1

    async def _judge(self, subject: str, head: Head[T], rows: list[Row]) -> list[Delete]:
        settled = self._runtime.clock() - self._runtime.settle
        overdue = max((row["stamp"] for row in rows if row["stamp"] <= settled), default=0)
        head = await self.ledger.fence(subject, overdue, head)
        return self._deletes((self._index.key_of(row) for row in rows if row["stamp"] <= head.stamp), head)

    def _deletes(self, keys: Iterable[Key], head: Head[T]) -> list[Delete]:
        """At the row's stamp, so that a delete that arrives late can't remove a key that a later version wrote."""
        is_own = self._keys_of(head.item)
        return [Delete(self._index, key, head.stamp) for key in dict.fromkeys(key for key in keys if not is_own(key))]
