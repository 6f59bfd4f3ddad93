"""The store's operations as blocking calls on one SQLite connection.

Each table gains `_stamp` and `_expires` columns, which stand for Cassandra's write time and TTL. Deletes are
remembered in a twin table, so that a late put stays deleted and scans never step over tombstones.
"""

import itertools
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from activity_service.errors import SetupError
from activity_service.store.base import Bound, Key, Mutation, Partitions, Put, Row, Swap, Table, Value, choices
from activity_service.store.clauses import equal, marks, names, select, slice_of
from activity_service.times import MINUTE, SECOND, Clock

_APPLICATION_ID = 0x41435456  # "ACTV"
_TYPES = {str: "TEXT", int: "INTEGER", bool: "INTEGER"}
_ALIVE = "(_expires IS NULL OR _expires > ?)"
_TOMBSTONE_LIFE = 10 * MINUTE


class Engine:
    def __init__(self, path: str, clock: Clock) -> None:
        self._clock = clock
        self._db = sqlite3.connect(path, isolation_level=None, timeout=5, check_same_thread=False)
        self._db.execute("PRAGMA synchronous = FULL")

    def close(self) -> None:
        self._db.close()

    def set_up(self, tables: Iterable[Table], version: int, shards: int) -> tuple[int, int]:
        """Make whatever tables and columns are missing. Returns the store's shard count and its time of creation."""
        self._refuse_foreign_file(version)
        self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._db.execute("PRAGMA journal_mode = WAL")
        with self.transaction():
            self._db.execute("CREATE TABLE IF NOT EXISTS store_info (shards INTEGER, created INTEGER)")
            if not self._db.execute("SELECT 1 FROM store_info").fetchone():
                self._db.execute("INSERT INTO store_info VALUES (?, ?)", (shards, self._clock()))
            for table in tables:
                self._declare(table)
            self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._db.execute(f"PRAGMA user_version = {version:d}")
            info: tuple[int, int] = self._db.execute("SELECT shards, created FROM store_info").fetchone()
        return info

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
        self._create(table.name, table)
        if table.guard is None:
            self._create(f"{table.name}_deleted", table)
        present = {row[1] for row in self._db.execute(f'PRAGMA table_info("{table.name}")')}
        for column, kind in table.values.items():
            if column not in present:
                self._db.execute(f'ALTER TABLE "{table.name}" ADD COLUMN "{column}" {_TYPES[kind]}')

    def _create(self, name: str, table: Table) -> None:
        key = ", ".join(f'"{column}" {_TYPES[table.columns[column]]}' for column in table.key)
        self._db.execute(
            f'CREATE TABLE IF NOT EXISTS "{name}" '
            f"({key}, _stamp INTEGER, _expires INTEGER, PRIMARY KEY ({names(table.key)})) WITHOUT ROWID"
        )
        self._db.execute(f'CREATE INDEX IF NOT EXISTS "{name}_expiry" ON "{name}" (_expires) WHERE _expires NOT NULL')

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        try:
            yield
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")

    def commit(self, operations: Sequence[Callable[["Engine"], Any]]) -> list[Any]:
        with self.transaction():
            return [operation(self) for operation in operations]

    def ping(self) -> None:
        self._db.execute("SELECT 1 FROM store_info").fetchone()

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
        found = self._db.execute(_select_text(table, where), (*values, self._clock(), limit))
        rows = [dict(zip(table.columns, row, strict=True)) for row in found]
        for column, kind in table.values.items():
            if kind is bool:
                for row in rows:
                    row[column] = None if row[column] is None else bool(row[column])
        return rows

    def write(self, mutations: Sequence[Mutation]) -> None:
        now = self._clock()
        for mutation in mutations:
            table, key, stamp = mutation.table, mutation.key, mutation.stamp
            if isinstance(mutation, Put):
                row = (*key, *mutation.values.values(), stamp, self._expiry(mutation.ttl))
                self._db.execute(_put_text(table, tuple(mutation.values)), (*row, *key, stamp))
            else:
                remove, remember = _delete_texts(table)
                self._db.execute(remove, (*key, stamp))
                self._db.execute(remember, (*key, stamp, now + _TOMBSTONE_LIFE))

    def swap(self, table: Table, key: Key, expected: str | None, values: Row | None, ttl: int) -> Swap:
        where = f'FROM "{table.name}" WHERE {equal(table.key)}'
        found = self._db.execute(f'SELECT "{table.guard}" {where} AND {_ALIVE}', (*key, self._clock())).fetchone()
        if (found[0] if found else None) != expected:
            return Swap.LOST
        if values is None:
            self._db.execute(f"DELETE {where}", key)
        else:
            row = (*key, *(values[column] for column in table.values), self._expiry(ttl))
            self._db.execute(
                f'REPLACE INTO "{table.name}" ({names(table.columns)}, _expires) VALUES ({marks(len(row))})', row
            )
        return Swap.APPLIED

    def _expiry(self, ttl: int) -> int | None:
        return self._clock() + ttl * SECOND if ttl else None

    def reclaim(self, tables: Iterable[Table], most: int) -> bool:
        """Remove up to `most` expired rows from each table, and give their pages back. True if there may be more."""
        more = False
        for table in tables:
            key = names(table.key)
            for name in (table.name,) if table.guard else (table.name, f"{table.name}_deleted"):
                expired = f'SELECT {key} FROM "{name}" WHERE _expires <= ? LIMIT ?'
                removed = self._db.execute(f'DELETE FROM "{name}" WHERE ({key}) IN ({expired})', (self._clock(), most))
                more |= removed.rowcount == most
        self._db.executescript(f"PRAGMA incremental_vacuum({most:d})")
        return more


@cache
def _select_text(table: Table, where: str) -> str:
    return f"{select(table)} WHERE {where} AND {_ALIVE} ORDER BY {names(table.key)} LIMIT ?"


@cache
def _put_text(table: Table, given: tuple[str, ...]) -> str:
    changed = (*given, "_stamp", "_expires")
    assignments = ", ".join(f'"{column}" = excluded."{column}"' for column in changed)
    return (
        f'INSERT INTO "{table.name}" ({names((*table.key, *changed))}) SELECT {marks(len(table.key) + len(changed))} '
        f'WHERE NOT EXISTS (SELECT 1 FROM "{table.name}_deleted" WHERE {equal(table.key)} AND _stamp >= ?) '
        f"ON CONFLICT ({names(table.key)}) DO UPDATE SET {assignments} WHERE excluded._stamp >= _stamp"
    )


@cache
def _delete_texts(table: Table) -> tuple[str, str]:
    return (
        f'DELETE FROM "{table.name}" WHERE {equal(table.key)} AND _stamp <= ?',
        f'INSERT INTO "{table.name}_deleted" VALUES ({marks(len(table.key) + 2)}) ON CONFLICT ({names(table.key)}) '
        "DO UPDATE SET _stamp = max(_stamp, excluded._stamp), _expires = excluded._expires",
    )
