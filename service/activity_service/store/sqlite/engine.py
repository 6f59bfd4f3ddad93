"""The store's operations as blocking calls on one SQLite connection."""

import itertools
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import length_hint
from typing import NamedTuple, TypeVar

from activity_service.errors import SetupError
from activity_service.store.base import (
    Bound,
    Delete,
    Key,
    Mutation,
    Partitions,
    Put,
    Row,
    Swap,
    Table,
    Transaction,
    Value,
    choices,
)
from activity_service.store.clauses import equal, marks, names, slice_of
from activity_service.store.formats import RELEASE_1_0, RELEASE_1_1
from activity_service.store.sqlite import statements as statements
from activity_service.times import MINUTE, SECOND, Clock

_APPLICATION_ID = 0x41435456  # "ACTV"
_BUSY_MILLISECONDS = 5000
_CACHE_KIB = 8000
_PAGES_BETWEEN_CHECKPOINTS = 8000
_MOST_ROWS = 64
_LARGE_ROW = 8192
_TOMBSTONE_LIFE = 10 * MINUTE

T = TypeVar("T", bound=tuple[object, ...])


class Exchange(NamedTuple):
    """The arguments of a swap."""

    table: Table
    key: Key
    expected: str | None
    values: Row | None
    ttl: int


Item = Exchange | Transaction | Sequence[Mutation]


class Engine:
    def __init__(self, path: str, clock: Clock) -> None:
        self._clock = clock
        self._db = sqlite3.connect(
            path,
            isolation_level=None,
            timeout=_BUSY_MILLISECONDS / 1000,
            check_same_thread=False,
            cached_statements=512,
        )
        self._db.execute("PRAGMA synchronous = FULL")
        self._db.execute("PRAGMA fullfsync = ON")  # On macOS a plain fsync leaves the data in the drive's cache.
        self._db.execute("PRAGMA temp_store = MEMORY")  # A statement of many rows keeps an undo log there.
        self._db.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
        self._db.execute(f"PRAGMA wal_autocheckpoint = {_PAGES_BETWEEN_CHECKPOINTS}")

    def close(self) -> None:
        self._db.close()

    def set_up(self, tables: Iterable[Table], version: int, shards: int) -> tuple[int, int]:
        """Make whatever tables and columns are missing. Returns the store's shard count and its time of creation."""
        self._refuse_foreign_file(version)
        self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._db.execute("PRAGMA journal_mode = WAL")
        with self.transaction():
            self._db.execute("CREATE TABLE IF NOT EXISTS store_info (shards INTEGER, created INTEGER)")
            if "first_version" not in self._columns_of("store_info"):
                self._db.execute("ALTER TABLE store_info ADD COLUMN first_version INTEGER")
            if not self._db.execute("SELECT 1 FROM store_info").fetchone():
                self.raise_format(version)
                self._db.execute("INSERT INTO store_info VALUES (?, ?, ?)", (shards, self._clock(), version))
            for table in tables:
                self._declare(table)
            self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self.raise_format(min(version, RELEASE_1_1))  # Beyond that, it waits for `migrate --finish`.
            info: tuple[int, int] = self._db.execute("SELECT shards, created FROM store_info").fetchone()
        return info

    def first_format(self) -> int:
        return self._db.execute("SELECT first_version FROM store_info").fetchone()[0] or RELEASE_1_0

    def format(self) -> int:
        return int(self._db.execute("PRAGMA user_version").fetchone()[0])

    def raise_format(self, version: int) -> None:
        self._db.execute(f"PRAGMA user_version = {max(version, self.format()):d}")

    def _columns_of(self, table: str) -> set[str]:
        return {row[1] for row in self._db.execute(f'PRAGMA table_info("{table}")')}

    def _refuse_foreign_file(self, version: int) -> None:
        owner, found, tables = self._db.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and owner != _APPLICATION_ID:
            raise SetupError("The file is another program's database. Give --store a file of its own.")
        if found > version:
            raise SetupError(f"The file has schema {found}, newer than this release's {version}. Upgrade the service.")

    def _declare(self, table: Table) -> None:
        for statement in statements.create(table):
            self._db.execute(statement)
        present = self._columns_of(table.name)
        for column, definition in statements.added_columns(table).items():
            if column not in present:
                self._db.execute(f'ALTER TABLE "{table.name}" ADD COLUMN "{column}" {definition}')

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        try:
            yield
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")

    def commit(self, items: Sequence[Item]) -> list[Swap | None]:
        """The outcome of each swap, and of each transaction that is in time."""
        with self.transaction():
            swaps = {
                at: item
                for at, item in enumerate(items)
                if isinstance(item, Exchange) or (isinstance(item, Transaction) and not item.is_late())
            }
            outcomes = dict(zip(swaps, self.swap_all(list(swaps.values())), strict=True))
            mutations, erasures = list[Mutation](), list[Delete]()
            for at, item in enumerate(items):
                if not isinstance(item, Exchange | Transaction):
                    mutations += item
                elif isinstance(item, Transaction) and outcomes.get(at) is Swap.APPLIED:
                    mutations += (each for each in item.mutations if isinstance(each, Put))
                    erasures += (each for each in item.mutations if isinstance(each, Delete))
            self.write(mutations)
            self._erase(erasures)
        return list(map(outcomes.get, range(len(items))))

    def ping(self) -> None:
        self._db.execute("SELECT 1 FROM store_info").fetchone()

    def checkpoint(self) -> None:
        """Copy the log's commits into the main file, as far as that needs no waiting."""
        self._db.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def data_version(self) -> int:
        """Changes whenever another connection has committed."""
        return int(self._db.execute("PRAGMA data_version").fetchone()[0])

    def get(self, table: Table, key: Key) -> Row | None:
        rows = self._select(table, equal(table.key), key, 1)
        return rows[0] if rows else None

    def get_many(self, table: Table, keys: Sequence[Value]) -> list[Row]:
        return [row for key in dict.fromkeys(keys) if (row := self.get(table, (key,)))]

    def scan(
        self, table: Table, partitions: Partitions, limit: int, start: Bound | None, end: Bound | None
    ) -> list[Row]:
        text, values = slice_of(table, start, end)
        return [
            row
            for partition in itertools.product(*map(choices, partitions))
            for row in self._select(table, equal(table.partition) + text, (*partition, *values), limit)
        ]

    def walk(self, table: Table, after: Key | None, limit: int) -> list[Row]:
        where = f"({names(table.key)}) > ({marks(len(after))})" if after else "1"
        return self._select(table, where, after or (), limit)

    def _select(self, table: Table, where: str, values: Sequence[Value], limit: int) -> list[Row]:
        found = self._db.execute(statements.select(table, where), (self._clock(), *values, limit))
        rows = [dict(zip(table.columns, row, strict=True)) for row in found]
        for column, kind in table.values.items():
            if kind is bool:
                for row in rows:
                    row[column] = None if row[column] is None else bool(row[column])
        return rows

    def write(self, mutations: Sequence[Mutation]) -> None:
        """Their stamps order them, so those of one kind can share a statement. Each statement is a wait for the GIL."""
        now = self._clock()
        kinds: dict[tuple[Table, tuple[str, ...] | None], list[tuple[object, ...]]] = defaultdict(list)
        for each in mutations:
            if isinstance(each, Put):
                expiry = now + each.ttl * SECOND if each.ttl else None
                kinds[each.table, tuple(each.values)].append((*each.key, *each.values.values(), each.stamp, expiry))
            else:
                kinds[each.table, None].append((*each.key, each.stamp, now + _TOMBSTONE_LIFE))
        for (table, columns), rows in kinds.items():
            for group in _groups(rows):
                values = list(itertools.chain.from_iterable(group))
                if columns is None:
                    self._db.execute(statements.delete(table, len(group))[0], values)
                    self._remove(table, [row[:-1] for row in group])
                else:
                    self._db.execute(statements.put(table, columns, len(group)), values)

    def _erase(self, deletes: Sequence[Delete]) -> None:
        for table in dict.fromkeys(each.table for each in deletes):
            for group in _groups([(*each.key, each.stamp) for each in deletes if each.table is table]):
                self._remove(table, group)

    def _remove(self, table: Table, rows: Sequence[tuple[object, ...]]) -> None:
        """Each is a key and a stamp."""
        _, remove, thin = statements.delete(table, len(rows))
        if self._db.execute(remove, list(itertools.chain.from_iterable(rows))).rowcount < len(rows):
            self._db.executemany(thin, [(stamp, *key) for *key, stamp in rows])

    def swap_all(self, exchanges: Sequence[Exchange | Transaction]) -> list[Swap]:
        """As if one after another, but the swaps of one table share their statements."""
        guards = self._guards_of(exchanges)
        outcomes: list[Swap] = []
        latest: dict[Table, dict[Key, Exchange | Transaction]] = defaultdict(dict)
        for each in exchanges:
            applies = guards[each.table, each.key] == each.expected
            outcomes.append(Swap.APPLIED if applies else Swap.LOST)
            if applies:
                guards[each.table, each.key] = each.values and each.values[str(each.table.guard)]
                latest[each.table][each.key] = each
        for table, applied in latest.items():
            self._replace(table, applied.values())
        return outcomes

    def _guards_of(self, exchanges: Sequence[Exchange | Transaction]) -> dict[tuple[Table, Key], object]:
        guards: dict[tuple[Table, Key], object] = {}
        for table in dict.fromkeys(each.table for each in exchanges):
            for keys in _groups([each.key for each in exchanges if each.table is table]):
                values = (self._clock(), *itertools.chain.from_iterable(keys))
                found = self._db.execute(statements.guards(table, len(keys)), values).fetchone()
                guards.update(((table, key), guard) for key, guard in zip(keys, found, strict=True))
        return guards

    def _replace(self, table: Table, exchanges: Iterable[Exchange | Transaction]) -> None:
        rows = []
        for _, key, _, values, ttl, *_ in exchanges:
            if values is None:
                self._db.execute(f'DELETE FROM "{table.name}" WHERE {equal(table.key)}', key)
            else:
                rows.append((*key, *(values[column] for column in table.values), self._expiry(ttl)))
        for group in _groups(rows):
            self._db.execute(statements.replace(table, len(group)), list(itertools.chain.from_iterable(group)))

    def _expiry(self, ttl: int) -> int | None:
        return self._clock() + ttl * SECOND if ttl else None

    def reclaim(self, tables: Iterable[Table], most: int) -> bool:
        """Remove up to `most` expired rows from each table, and give their pages back. True if there may be more."""
        more, now = False, self._clock()
        for table in tables:
            key = names(table.key)
            for name in statements.parts(table):
                expired = f'SELECT {key} FROM "{name}" WHERE _expires <= ? LIMIT ?'
                if keys := self._db.execute(expired, (now, most)).fetchall():
                    with self.transaction():
                        remove = f'DELETE FROM "{name}" WHERE {equal(table.key)} AND _expires <= ?'
                        self._db.executemany(remove, [(*each, now) for each in keys])
                more |= len(keys) == most
        return self._give_back(most) or more

    def _give_back(self, most: int) -> bool:
        """Return up to `most` free pages to the file system. True if some are left."""
        before = self._free_pages()
        if not before:
            return False
        self._db.executescript(f"PRAGMA incremental_vacuum({most:d})")
        if 0 < self._free_pages() < before:
            return True
        # The file shrinks only at a checkpoint. Waiting for readers would hold up commits, and the next one will do.
        self._db.execute("PRAGMA busy_timeout = 0")
        try:
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        finally:
            self._db.execute(f"PRAGMA busy_timeout = {_BUSY_MILLISECONDS}")
        return False

    def _free_pages(self) -> int:
        return int(self._db.execute("PRAGMA freelist_count").fetchone()[0])


def _groups(rows: Sequence[T]) -> Iterator[Sequence[T]]:
    """Their sizes are powers of two, so that few statements have to be prepared.

    A large row goes alone, because SQLite holds several copies of all that a statement is given.
    """
    small, start = [], 0
    for row in rows:
        if sum(map(length_hint, row)) > _LARGE_ROW:
            yield [row]
        else:
            small.append(row)
    while left := len(small) - start:
        size = min(_MOST_ROWS, 1 << (left.bit_length() - 1))
        yield small[start : start + size]
        start += size
