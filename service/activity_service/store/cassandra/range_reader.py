"""Reads ranges of rows from Cassandra, past any number of dead ones.

A read counts only live rows towards its limit, and Cassandra fails it, or runs out of time, when it meets too many
deleted or expired ones. Such a read is made again in narrower pieces, in order, until it has its rows.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from itertools import product
from typing import TypeVar

from cassandra import OperationTimedOut, ReadFailure, ReadTimeout
from cassandra.metadata import Murmur3Token

from activity_service.errors import Unavailable
from activity_service.store.base import Bound, Key, Row, Table, TablePart, Value
from activity_service.store.cassandra.ranges import Slice, Tokens
from activity_service.store.cassandra.session import Session, met_too_many_tombstones
from activity_service.store.clauses import equal, names, select, slice_of

Range = TypeVar("Range", Slice, Tokens)
Read = Callable[[Range, int], Awaitable[list[Row]]]

_PARTITIONS_A_SCAN = 64
_PROBE_WITHIN = 1.0


class RangeReader:
    def __init__(self, session: Session) -> None:
        self._session = session

    async def scan(
        self, table: Table, columns: list[list[Value]], limit: int, start: Bound | None, end: Bound | None
    ) -> list[Row]:
        """`columns` has the values of each partition column."""
        rows = Slice(tuple(table.clustering.values()), start, end)
        if all(len(values) == 1 for values in columns):
            return await self._scan_one(table, tuple(values[0] for values in columns), rows, limit)
        return await _joined([self._scan_several(table, some, rows, limit) for some in _halved(columns)])

    async def walk(self, table: Table, after: Key | None, limit: int, part: TablePart) -> list[Row]:
        low, high = (-(2**63) + (2**64 - 1) * number // part.of for number in (part.number, part.number + 1))
        found: list[Row] = []
        if after is not None:
            partition, within = after[: len(table.partition)], after[len(table.partition) :]
            if within:
                rest = Slice(tuple(table.clustering.values()), Bound(within, inclusive=False))
                found = await self._scan_one(table, partition, rest, limit)
            low = await self._token(table, partition)
        if len(found) < limit and low < high:
            found += await _in_pieces(partial(self._read_tokens, table), Tokens(low, high), limit - len(found))
        return found

    async def _scan_one(self, table: Table, partition: Key, rows: Slice, limit: int) -> list[Row]:
        read = partial(self._read_slice, table, equal(table.partition), partition, "LIMIT ?")
        return await _in_pieces(read, rows, limit)

    async def _scan_several(self, table: Table, columns: list[list[Value]], rows: Slice, limit: int) -> list[Row]:
        among = " AND ".join(f'"{column}" IN ?' for column in table.partition)
        read = partial(self._read_slice, table, among, columns, "PER PARTITION LIMIT ?")
        try:
            return await read(rows, limit)
        except Unavailable as error:
            if not rows.kinds or not await _was_too_wide(error, read, rows):
                raise
        return await _joined([self._scan_one(table, partition, rows, limit) for partition in product(*columns)])

    async def _read_slice(
        self, table: Table, where: str, values: Sequence[object], ending: str, rows: Slice, limit: int
    ) -> list[Row]:
        text, bounds = slice_of(table, rows.start, rows.end)
        return await self._session.read(f"{select(table)} WHERE {where}{text} {ending}", [*values, *bounds, limit])

    async def _read_tokens(self, table: Table, tokens: Tokens, limit: int) -> list[Row]:
        token = f"token({names(table.partition)})"
        where = f"{token} > ? AND {token} <= ?"
        if tokens.high - tokens.low > 1 or not table.clustering:
            return await self._session.read(f"{select(table)} WHERE {where} LIMIT ?", [*tokens, limit])
        # One partition, whose key is unknown until one of its rows has been read.
        read = partial(self._read_slice, table, where, tokens, "LIMIT ? ALLOW FILTERING")
        return await _in_pieces(read, Slice(tuple(table.clustering.values())), limit)

    async def _token(self, table: Table, partition: Key) -> int:
        statement = await self._session.prepare(f"{select(table)} WHERE {equal(table.partition)} LIMIT ?")
        return int(Murmur3Token.hash_fn(statement.bind([*partition, 1]).routing_key))


async def _in_pieces(read: Read[Range], whole: Range, limit: int) -> list[Row]:
    found: list[Row] = []
    unread = [whole]
    while unread and len(found) < limit:
        piece = unread.pop()
        try:
            found += await read(piece, limit - len(found))
        except Unavailable as error:
            narrower = piece.split()
            if not narrower or not await _was_too_wide(error, read, piece):
                raise
            unread += reversed(narrower)
    return found


async def _was_too_wide(error: Unavailable, read: Read[Range], piece: Range) -> bool:
    """A time-out may also be an outage or a slow partition. Then even the narrowest read is slow."""
    if met_too_many_tombstones(error):
        return True
    if not isinstance(error.__cause__, ReadTimeout | ReadFailure | OperationTimedOut):
        return False
    try:
        async with asyncio.timeout(_PROBE_WITHIN):
            await read(piece.point(), 1)
    except (Unavailable, TimeoutError):
        return False
    return True


async def _joined(reads: list[Awaitable[list[Row]]]) -> list[Row]:
    if len(reads) == 1:
        return await reads[0]
    return [row for rows in await asyncio.gather(*reads) for row in rows]


def _halved(columns: list[list[Value]]) -> list[list[list[Value]]]:
    """Halve the longest list until no statement names too many partitions."""
    if math.prod(map(len, columns)) <= _PARTITIONS_A_SCAN:
        return [columns]
    at = max(range(len(columns)), key=lambda column: len(columns[column]))
    middle = len(columns[at]) // 2
    halves = (columns[at][:middle], columns[at][middle:])
    return [part for half in halves for part in _halved([*columns[:at], half, *columns[at + 1 :]])]
