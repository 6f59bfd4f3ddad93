"""One namespace's view of a store. Features are given this, so none of them can forget whose data it handles."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence

from activity_service.store.base import (
    WHOLE,
    Bound,
    Key,
    Listed,
    Mutation,
    Partitions,
    Row,
    Store,
    Swap,
    Table,
    TablePart,
    Tables,
    Transaction,
    Value,
    choices,
)

DEFAULT = "default"

LISTED = Table(
    "listed_record",
    partition={"kind": str},
    clustering={"name": str},
    values={"write_id": str, "stamp": int, "version": int, "lineage": str, "document": str},
    guard="write_id",
)


def qualified(namespace: str, text: str) -> str:
    """As it is stored. Text of `default` stays as it is, unless it could pass for another namespace's."""
    return text if namespace == DEFAULT and text[:1] != "\0" else f"\0{namespace}\0{text}"


def unqualified(stored: str) -> tuple[str, str]:
    """The namespace and the text."""
    if stored[:1] != "\0":
        return DEFAULT, stored
    namespace, _, text = stored[1:].partition("\0")
    return namespace, text


def by_namespace(table: Table, rows: Iterable[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        namespace, own = in_namespace(table, row)
        groups.setdefault(namespace, []).append(own)
    return groups


class NamespacedStore(Tables):
    def __init__(self, whole: Store, namespace: str) -> None:
        self.before_write: Callable[[], Awaitable[None]] | None = None
        self.shards, self.created = whole.shards, whole.created
        self.has_transactions = whole.has_transactions
        self._whole = whole
        self._namespace = namespace

    async def get(self, table: Table, key: Key) -> Row | None:
        table, key = self._place(table, key)
        row = await self._whole.get(table, key)
        return row and in_namespace(table, row)[1]

    async def get_many(self, table: Table, keys: Sequence[Value]) -> list[Row]:
        if self._is_listed(table):
            return [row for row in await asyncio.gather(*(self.get(table, (key,)) for key in set(keys))) if row]
        stored = keys if table.common else [qualified(self._namespace, str(key)) for key in keys]
        return [in_namespace(table, row)[1] for row in await self._whole.get_many(table, stored)]

    async def scan(
        self, table: Table, partitions: Partitions, *, limit: int, start: Bound | None = None, end: Bound | None = None
    ) -> list[Row]:
        if table.common:
            return await self._whole.scan(table, partitions, limit=limit, start=start, end=end)
        first, *rest = partitions
        assert not any(_column(table, each) != table.key[0] for each in choices(first)), "only the whole store has it"
        names = [qualified(self._namespace, str(each)) for each in choices(first)]
        stored = names[0] if isinstance(first, str) else names
        rows = await self._whole.scan(table, (stored, *rest), limit=limit, start=start, end=end)
        return rows if names == list(choices(first)) else [in_namespace(table, row)[1] for row in rows]

    async def walk(self, table: Table, *, after: Key | None, limit: int, part: TablePart = WHOLE) -> list[Row]:
        """Unless the table is listed, it passes over the rows of every other namespace."""
        if self._is_listed(table):
            start = after and Bound(after, inclusive=False)
            return [] if part.number else await self.scan(LISTED, (table.name,), limit=limit, start=start or None)
        found: list[Row] = []
        after = after and self._place(table, after)[1]
        while len(found) < limit and (rows := await self._whole.walk(table, after=after, limit=limit, part=part)):
            found += rows if table.common else by_namespace(table, rows).get(self._namespace, ())
            if len(rows) < limit:
                break
            after = table.key_of(rows[-1])
        return found[:limit]

    async def write(self, mutations: Sequence[Mutation]) -> None:
        if mutations:
            await self._whole.write(await self._about_to_write(mutations))

    async def transact(self, transaction: Transaction) -> Swap | None:
        table, key, expected, values, ttl, mutations, is_late = transaction
        stored = await self._about_to_write(mutations)
        return await self._whole.transact(Transaction(*self._place(table, key), expected, values, ttl, stored, is_late))

    async def _about_to_write(self, mutations: Sequence[Mutation]) -> Sequence[Mutation]:
        if self.before_write:
            await self.before_write()
        if self._namespace == DEFAULT and all(map(_is_plain, mutations)):
            return mutations
        return [
            each if (key := self._place(each.table, each.key)[1]) is each.key else each._replace(key=key)
            for each in mutations
        ]

    async def swap(self, table: Table, key: Key, expected: str | None, values: Row | None, ttl: int = 0) -> Swap:
        return await self._whole.swap(*self._place(table, key), expected, values, ttl)

    def _is_listed(self, table: Table) -> bool:
        return table.listed is Listed.EVERYWHERE or (table.listed is not Listed.NOWHERE and self._namespace != DEFAULT)

    def _place(self, table: Table, key: Key) -> tuple[Table, Key]:
        """Where the whole store has this row."""
        if table.common:
            return table, key
        if self._is_listed(table):
            table, key = LISTED, (table.name, *key)
        at = table.key.index(_column(table, key[0]))
        stored = qualified(self._namespace, text := str(key[at]))
        return table, key if stored is text else (*key[:at], stored, *key[at + 1 :])


def _is_plain(mutation: Mutation) -> bool:
    """Is it quickly seen to be stored as it is, if it is of `default`?"""
    table, first = mutation.table, mutation.key[0]
    is_pooled = table.pooled and table.pooled[0] in (None, first)
    return table.common or not (is_pooled or table.listed is Listed.EVERYWHERE or str(first)[:1] == "\0")


def _column(table: Table, first: Value) -> str:
    """The one that has the namespace, in a row whose key begins with `first`."""
    return table.pooled[1] if table.pooled and table.pooled[0] in (None, first) else table.key[0]


def in_namespace(table: Table, row: Row) -> tuple[str, Row]:
    """Whose a row of the whole store is, and the row as that namespace's own view gives it."""
    if table.common or row[column := _column(table, row[table.key[0]])][:1] != "\0":
        return DEFAULT, row
    namespace, text = unqualified(row[column])
    return namespace, row | {column: text}
