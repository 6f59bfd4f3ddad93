"""The production store."""

import asyncio
import time
from collections.abc import Hashable, Iterable, Sequence
from functools import cache, partial

from activity_service.errors import Unavailable
from activity_service.store.base import (
    WHOLE,
    Bound,
    Key,
    Mutation,
    Partitions,
    Put,
    Row,
    Store,
    Swap,
    Table,
    TablePart,
    Value,
    choices,
)
from activity_service.store.cassandra.batching import pack, partition_of
from activity_service.store.cassandra.isolating import IsolatingGrouper
from activity_service.store.cassandra.range_reader import RangeReader
from activity_service.store.cassandra.session import Session
from activity_service.store.clauses import equal, marks, names, select

_KEYS_A_READ = 20
_READ_LANES = 2
_LONGEST_TTL = 20 * 365 * 86400
_LAST_EXPIRY = 2**31 - 86400  # A default node refuses a TTL that ends after 2038-01-19.


class CassandraStore(Store):
    def __init__(self, session: Session, shards: int, created: int) -> None:
        self.session = session
        self.shards = shards
        self.created = created
        self._ranges = RangeReader(session)
        self._writes: IsolatingGrouper[Sequence[Mutation], None] = IsolatingGrouper(self._write_group, _partitions_of)
        self._gets: dict[Table, IsolatingGrouper[Value, Row | None]] = {}

    async def get(self, table: Table, key: Key) -> Row | None:
        if len(key) > 1:
            rows = await self.session.read(_get_text(table), key)
            return rows[0] if rows else None
        if table not in self._gets:
            self._gets[table] = IsolatingGrouper(partial(self._get_group, table), lambda key: (key,), _READ_LANES)
        return await self._gets[table].submit(key[0])

    async def _get_group(self, table: Table, keys: list[Value]) -> list[Row | None]:
        rows = {row[table.key[0]]: row for row in await self.get_many(table, keys)}
        return [rows.get(key) for key in keys]

    async def get_many(self, table: Table, keys: Sequence[Value]) -> list[Row]:
        text = f"{select(table)} WHERE {names(table.key)} IN ?"
        unique = list(dict.fromkeys(keys))
        if len(unique) <= _KEYS_A_READ:
            return await self.session.read(text, [unique]) if unique else []
        reads = (
            self.session.read(text, [unique[at : at + _KEYS_A_READ]]) for at in range(0, len(unique), _KEYS_A_READ)
        )
        return [row for rows in await asyncio.gather(*reads) for row in rows]

    async def scan(
        self, table: Table, partitions: Partitions, *, limit: int, start: Bound | None = None, end: Bound | None = None
    ) -> list[Row]:
        columns = [list(choices(item)) for item in partitions]
        return await self._ranges.scan(table, columns, limit, start, end) if all(columns) else []

    async def walk(self, table: Table, *, after: Key | None, limit: int, part: TablePart = WHOLE) -> list[Row]:
        return await self._ranges.walk(table, after, limit, part)

    async def write(self, mutations: Sequence[Mutation]) -> None:
        if mutations:
            await self._writes.submit(mutations)

    async def swap(self, table: Table, key: Key, expected: str | None, values: Row | None, ttl: int = 0) -> Swap:
        replace, delete = _swap_texts(table)
        try:
            if values is None:
                rows = await self.session.run(delete, (*key, expected))
            else:
                cells = (values[column] for column in table.values)
                rows = await self.session.run(replace, (_held(ttl), *cells, *key, expected))
        except Unavailable:
            return Swap.UNKNOWN
        return Swap.APPLIED if rows[0]["[applied]"] else Swap.LOST

    async def read_format(self) -> int:
        return int((await self.session.read("SELECT version FROM store_info WHERE id = 0", []))[0]["version"])

    async def raise_format(self) -> None:
        await self.session.run("UPDATE store_info SET version = ? WHERE id = 0", [self.latest_format])
        await super().raise_format()

    async def ping(self) -> None:
        await self.session.run("SELECT shards FROM store_info WHERE id = 0")

    async def close(self) -> None:
        await self._writes.finish()
        await self.session.close()

    async def _write_group(self, calls: list[Sequence[Mutation]]) -> list[None]:
        batches = list(pack(mutation for call in calls for mutation in call))
        if len(batches) == 1:
            await self._write_batch(batches[0])
        else:
            await asyncio.gather(*map(self._write_batch, batches))
        return [None] * len(calls)

    async def _write_batch(self, mutations: list[Mutation]) -> None:
        statements = []
        for mutation in mutations:
            if isinstance(mutation, Put):
                text = _put_text(mutation.table, tuple(mutation.values))
                values = (*mutation.key, *mutation.values.values(), mutation.stamp, _held(mutation.ttl))
            else:
                text, values = _delete_text(mutation.table), (mutation.stamp, *mutation.key)
            statements.append((text, values))
        await self.session.repeat(await self.session.unlogged_batch(statements))


def _held(ttl: int) -> int:
    """A row whose TTL Cassandra can't hold is kept, which is safer than ending it early."""
    return 0 if not ttl or ttl > _LONGEST_TTL or time.time() + ttl > _LAST_EXPIRY else ttl


def _partitions_of(mutations: Sequence[Mutation]) -> Iterable[Hashable]:
    return map(partition_of, mutations)


@cache
def _get_text(table: Table) -> str:
    return f"{select(table)} WHERE {equal(table.key)}"


@cache
def _put_text(table: Table, given: tuple[str, ...]) -> str:
    columns = (*table.key, *given)
    return f'INSERT INTO "{table.name}" ({names(columns)}) VALUES ({marks(len(columns))}) USING TIMESTAMP ? AND TTL ?'


@cache
def _delete_text(table: Table) -> str:
    return f'DELETE FROM "{table.name}" USING TIMESTAMP ? WHERE {equal(table.key)}'


@cache
def _swap_texts(table: Table) -> tuple[str, str]:
    """Rows are made by UPDATE: one made by INSERT would leave an empty ghost when a later TTL ran out."""
    where = f'WHERE {equal(table.key)} IF "{table.guard}" = ?'
    return (
        f'UPDATE "{table.name}" USING TTL ? SET {equal(table.values, ", ")} {where}',
        f'DELETE FROM "{table.name}" {where}',
    )
