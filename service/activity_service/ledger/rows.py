"""Reads a ledger's rows into heads, within the budget for memory."""

from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from functools import cache, partial
from typing import Any, Generic, TypeVar, cast

import msgspec
from cachetools import LRUCache

from activity_service.jsontext import weight
from activity_service.ledger.heads import Head, Lineage
from activity_service.ledger.kinds import Kind
from activity_service.memory.budgets import LIGHT_BYTES
from activity_service.memory.packing import packed_type
from activity_service.runtime import Runtime
from activity_service.store import Row

T = TypeVar("T")

ROWS_A_READ = 32

_COPIES_BYTES = 4 * 1024 * 1024
_COPY_OVERHEAD = 500
_SHARED_BYTES = 16 * 1024 * 1024
_NEVER_PACKED_BYTES = 1024
_SKIMMED = 16  # Packing a row costs about this many times less than parsing it.


class _Caches:
    def __init__(self, _: Runtime) -> None:
        self.shared: LRUCache[tuple[str, int], Head[Any]] = LRUCache(
            _SHARED_BYTES, lambda head: head.size + LIGHT_BYTES
        )
        self.copies: LRUCache[tuple[object, str], Head[Any]] = LRUCache(
            _COPIES_BYTES, lambda head: head.size + _COPY_OVERHEAD
        )


class RowReader(Generic[T]):
    def __init__(self, runtime: Runtime, kind: Kind[T]) -> None:
        self.kind = kind
        self.row_size = 0
        """The largest row in the latest read of several: a guess at those of the next."""

        self._runtime = runtime
        self._budgets = runtime.budgets
        self._store = runtime.store
        self._decode, self._decode_packed = _decoders(cast(Any, kind.item_type))
        caches = runtime.shared(_Caches)
        self._shared, self._copies = caches.shared, caches.copies

    async def head(self, subject: str) -> Head[T]:
        row = await self._store.get(self.kind.table, (subject,))
        return self.parse(row) if row else Head()

    async def heads(self, subjects: Sequence[str], at_once: int = ROWS_A_READ) -> dict[str, Head[T]]:
        (column,) = self.kind.table.key
        heads: dict[str, Head[T]] = dict.fromkeys(subjects, Head())
        for start in range(0, len(subjects), at_once):
            async with self.rows(subjects[start : start + at_once]) as rows:
                self.row_size = max((len(row["document"]) for row in rows), default=0)
                while rows:
                    await self._budgets.pace(len(rows[-1]["document"]) // _SKIMMED)
                    subject = rows[-1][column]
                    heads[subject] = self.parse(rows.pop())
        return heads

    def rows(self, subjects: Sequence[str]) -> AbstractAsyncContextManager[list[Row]]:
        """Those that exist, unparsed. They are charged to the budget until the block ends."""
        read = partial(self._store.get_many, self.kind.table, subjects)
        return self._budgets.rows.hold(read, lambda rows: sum(len(row["document"]) for row in rows))

    def parse(self, row: Row) -> Head[T]:
        """A large item is packed, and those who read one version of it at about the same time share it."""
        document = row["document"]
        if len(document) <= _NEVER_PACKED_BYTES:
            return _head(row, self._decode(document) if document else None, len(document))
        if shared := self._shared.get((row["write_id"], row["stamp"])):
            return shared
        text = document.encode()
        if weight(text) <= LIGHT_BYTES:
            return _head(row, self._decode(text), len(text))
        return self._share(_head(row, self._decode_packed(text), len(text)))

    def _share(self, head: Head[T]) -> Head[T]:
        if head.write_id and head.size < _SHARED_BYTES // 2:
            self._shared[head.write_id, head.stamp] = head
        return head

    def _packed(self, head: Head[T], document: str) -> Head[T]:
        """What was just committed, in the form in which it may be kept."""
        if head.size <= _NEVER_PACKED_BYTES or weight(text := document.encode()) <= LIGHT_BYTES:
            return head
        item = self._decode_packed(text)
        if worked_out := getattr(head.item, "__dict__", None):
            vars(item).update(worked_out)
        return self._share(replace(head, item=item, size=len(text)))

    def visible(self, head: Head[T], now: int) -> T | None:
        expires = None if head.item is None else self.kind.expires(head.item)
        return head.item if expires is None or max(now, head.stamp) < expires else None

    def _keep(self, subject: str, head: Head[T] | None) -> None:
        """Remember what this process committed, so that the record's next change needs no read."""
        self._copies.pop((self, subject), None)
        if head and head.item is not None and head.size < _COPIES_BYTES // 16 and self.kind.worth_keeping(head.item):
            self._copies[self, subject] = head

    def copy_of(self, subject: str) -> Head[T] | None:
        """What this process last committed, which may be out of date."""
        return self._copies.get((self, subject))

    def _kept(self, subject: str) -> Head[T] | None:
        return self._copies.pop((self, subject), None)


@cache
def _decoders(item_type: Any) -> tuple[Callable[[str | bytes], Any], Callable[[bytes], Any]]:
    return msgspec.json.Decoder(item_type).decode, msgspec.json.Decoder(packed_type(item_type)).decode


def _head(row: Row, item: T | None, size: int) -> Head[T]:
    return Head(row["write_id"], row["stamp"], row["version"], Lineage.parse(row["lineage"]), item, size)
