"""What a store is. Any operation but `swap` raises `Unavailable` when the store can't answer."""

import enum
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

from activity_service.errors import Unavailable
from activity_service.store.formats import RELEASE_1_2

Value = str | int
Key = tuple[Value, ...]
Row = dict[str, Any]
Partitions = tuple[Value | Sequence[Value], ...]
"""One item for each partition column: a value, or a list of values to read side by side."""


class Rejected(Unavailable):
    """The store refused this one statement, and would refuse it again."""


class Listed(enum.Enum):
    """Where a small table of named records is kept as one partition of `LISTED`, so that it can be read whole."""

    NOWHERE = enum.auto()
    OUTSIDE_DEFAULT = enum.auto()
    """Releases before namespaces stored the records of `default` in the table itself."""
    EVERYWHERE = enum.auto()


@dataclass(frozen=True, eq=False)
class Table:
    """A table of text, 64-bit integer and boolean columns.

    Clustering always ascends, so that a slice means the same on every engine; a column that should descend holds its
    value negated. A table with a `guard` is written by `swap` alone, and any other by `write` alone.
    """

    name: str
    partition: Mapping[str, type]
    clustering: Mapping[str, type]
    values: Mapping[str, type]
    guard: str | None = None
    common: bool = False
    """Its rows belong to no namespace. Those of any other table have theirs in the key's first column."""
    pooled: tuple[str | None, str] | None = None
    """A partition that all namespaces share (None: every one), and the column that has the namespace there."""
    listed: Listed = Listed.NOWHERE

    @cached_property
    def key(self) -> tuple[str, ...]:
        return (*self.partition, *self.clustering)

    @cached_property
    def columns(self) -> Mapping[str, type]:
        return {**self.partition, **self.clustering, **self.values}

    def key_of(self, row: Row) -> Key:
        return tuple(row[column] for column in self.key)

    def after(self, row: Row) -> "Bound":
        """Where a scan of this row's partition goes on."""
        return Bound(tuple(row[column] for column in self.clustering), inclusive=False)

    def cut_off(self, rows: Sequence[Row], limit: int) -> list[Row]:
        """Of a scan over several partitions: the last row of each one that reached the limit, and so may have more."""
        partition_of = itemgetter(*self.partition)
        counts = Counter(map(partition_of, rows))
        return [row for name, row in {partition_of(row): row for row in rows}.items() if counts[name] == limit]


class Put(NamedTuple):
    """Set each given column, unless a later put of it, or a delete at least as late, has been seen.

    `ttl` is in seconds, and covers only these columns. Of two values put at one stamp, either may win.
    """

    table: Table
    key: Key
    values: Row
    stamp: int
    ttl: int = 0


class Delete(NamedTuple):
    table: Table
    key: Key
    stamp: int


Mutation = Put | Delete


class Bound(NamedTuple):
    """One end of a slice: values for one or more of the leading clustering columns."""

    key: Key
    inclusive: bool = True


class TablePart(NamedTuple):
    """One of several parts of a table, which together hold each partition once. They need not be of one size."""

    number: int
    of: int


WHOLE = TablePart(0, 1)


class Transaction(NamedTuple):
    """A swap, with mutations that apply only if it does. Its deletes leave no tombstone, so a late put undoes them."""

    table: Table
    key: Key
    expected: str | None
    values: Row
    ttl: int
    mutations: Sequence[Mutation]
    is_late: Callable[[], bool]
    """It is asked from any thread, once no other transaction can come between."""


class Swap(enum.Enum):
    APPLIED = enum.auto()
    LOST = enum.auto()
    UNKNOWN = enum.auto()
    """It may have applied, and it may yet."""


class Tables(ABC):
    """Every read sees every write and swap that was acknowledged before the read began."""

    shards: int
    """How many ways the index and the journal are split. Chosen when the store is made."""

    created: int
    """When the store was made."""

    has_transactions = False

    @abstractmethod
    async def get(self, table: Table, key: Key) -> Row | None: ...

    @abstractmethod
    async def get_many(self, table: Table, keys: Sequence[Value]) -> list[Row]:
        """The rows that exist, in any order, from a table whose key is one column."""

    @abstractmethod
    async def scan(
        self, table: Table, partitions: Partitions, *, limit: int, start: Bound | None = None, end: Bound | None = None
    ) -> list[Row]:
        """Up to `limit` rows from each partition, each partition's in clustering order."""

    @abstractmethod
    async def walk(self, table: Table, *, after: Key | None, limit: int, part: TablePart = WHOLE) -> list[Row]:
        """The next rows of a table or of a part of it, in an order of the engine's choosing."""

    @abstractmethod
    async def write(self, mutations: Sequence[Mutation]) -> None:
        """Apply idempotent puts and deletes. They are not atomic together."""

    @abstractmethod
    async def swap(self, table: Table, key: Key, expected: str | None, values: Row | None, ttl: int = 0) -> Swap:
        """Replace a row, or delete it if `values` is None, provided its guard is `expected` (None: there is no row)."""

    async def transact(self, transaction: Transaction) -> Swap | None:
        """All of it or nothing. None if it was not tried: it was late, or the store has no transactions."""
        return None

    async def scan_all(
        self, table: Table, partition: Key, *, start: Bound | None = None, end: Bound | None = None, page: int = 500
    ) -> AsyncIterator[Row]:
        """A slice of one partition, however long."""
        while True:
            rows = await self.scan(table, partition, limit=page, start=start, end=end)
            for row in rows:
                yield row
            if len(rows) < page:
                return
            start = table.after(rows[-1])

    async def walk_all(self, table: Table, page: int = 100) -> AsyncIterator[Row]:
        after = None
        while rows := await self.walk(table, after=after, limit=page):
            for row in rows:
                yield row
            after = table.key_of(rows[-1])


class Store(Tables):
    """A database, with the tables of all namespaces."""

    format = RELEASE_1_2
    """As it was last read. Nothing may be stored that an instance of this format would misread."""

    first_format = RELEASE_1_2
    """In which it was made. Its older records may lack the keys that later formats added."""

    latest_format = RELEASE_1_2
    """The one that this release would have it in."""

    @property
    def is_upgraded(self) -> bool:
        return self.format >= self.latest_format

    async def read_format(self) -> int:
        return self.format

    async def raise_format(self) -> None:
        """To the latest. Older releases then refuse the store."""
        self.format = self.latest_format

    async def barrier(self) -> None:
        """Wait out any process's transaction that has been found to be in time. Until it ends, no read shows it."""

    @abstractmethod
    async def ping(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...


def choices(item: Value | Sequence[Value]) -> Sequence[Value]:
    """The values that one item of `Partitions` stands for, each once."""
    return (item,) if isinstance(item, str | int) else tuple(dict.fromkeys(item))
