"""Cassandra's timestamps and TTLs, spelt in SQL.

Every row has `_expires`, which is null if it never does. In a table that takes puts, each column also has a stamp and
an expiry of its own, and the row lasts as long as any column. `_row` stands for Cassandra's row marker: a column that
every put sets. Deletes are remembered in a twin table, so that a late put stays deleted and scans never step over
tombstones.

A value that a statement needs more than once is bound once, at its start, and named `given`.
"""

from collections.abc import Iterator, Mapping
from functools import cache

from activity_service.store.base import Table
from activity_service.store.clauses import equal, marks, names

_TYPES = {str: "TEXT", int: "INTEGER", bool: "INTEGER"}
_MARKER = "_row"
_UNWRITTEN = -(2**63)
_NOW = "WITH given (_now) AS (VALUES (?))"


def parts(table: Table) -> tuple[str, ...]:
    """The SQL tables that hold it."""
    return (table.name,) if table.guard else (table.name, _twin(table))


def create(table: Table) -> Iterator[str]:
    key = ", ".join(f'"{column}" {_TYPES[table.columns[column]]}' for column in table.key)
    for name in parts(table):
        stamp = "" if name == table.name else "_stamp INTEGER, "
        yield (
            f'CREATE TABLE IF NOT EXISTS "{name}" '
            f"({key}, {stamp}_expires INTEGER, PRIMARY KEY ({names(table.key)})) WITHOUT ROWID"
        )
        yield f'CREATE INDEX IF NOT EXISTS "{name}_expiry" ON "{name}" (_expires) WHERE _expires NOT NULL'


def added_columns(table: Table) -> dict[str, str]:
    """The columns beyond those of `create`, with their definitions. A later release may declare more of them."""
    columns = {}
    for cell in _cells(table):
        columns[f"_stamp_{cell}"] = f"INTEGER DEFAULT {_UNWRITTEN}"
        columns[f"_expires_{cell}"] = "INTEGER DEFAULT 0"
    return columns | {column: _TYPES[kind] for column, kind in table.values.items()}


@cache
def select(table: Table, where: str) -> str:
    """Takes the time, the values of `where`, and the limit."""
    columns = ", ".join(
        f'CASE WHEN {_alive(_expires(column))} THEN "{column}" END' if column in _cells(table) else f'"{column}"'
        for column in table.columns
    )
    return f"{_NOW} SELECT {columns} {_living(table, where)} ORDER BY {names(table.key)} LIMIT ?"


@cache
def guards(table: Table, rows: int) -> str:
    """Takes the time and the keys. Gives one row, with the guard of each key."""
    each = f'(SELECT "{table.guard}" {_living(table, equal(table.key))})'
    return f"{_NOW} SELECT {', '.join([each] * rows)}"


@cache
def replace(table: Table, rows: int) -> str:
    """Takes for each row its columns and its expiry."""
    return f'REPLACE INTO "{table.name}" ({names(table.columns)}, _expires) {_rows(rows, len(table.columns) + 1)}'


@cache
def put(table: Table, columns: tuple[str, ...], rows: int = 1) -> str:
    """Takes for each row the key, the columns' values, the stamp and the expiry."""
    inserted = {f'"{column}"': f'"{column}"' for column in (*table.key, *columns)} | {"_expires": "_expires"}
    changes = {}
    for cell in (_MARKER, *columns):
        inserted |= {_stamp(cell): "_stamp", _expires(cell): "_expires"}
        for name in (_stamp(cell), _expires(cell), *([f'"{cell}"'] if cell in columns else [])):
            changes[name] = f"CASE WHEN excluded.{_stamp(cell)} >= {_stamp(cell)} THEN excluded.{name} ELSE {name} END"
    given = (*table.key, *columns, "_stamp", "_expires")
    same_key = " AND ".join(f'"{column}" = given."{column}"' for column in table.key)
    return (
        f"WITH given ({names(given)}) AS ({_rows(rows, len(given))}) "
        f'INSERT INTO "{table.name}" ({", ".join(inserted)}) SELECT {", ".join(inserted.values())} FROM given '
        f'WHERE NOT EXISTS (SELECT 1 FROM "{_twin(table)}" WHERE {same_key} AND _stamp >= given._stamp) '
        f"ON CONFLICT ({names(table.key)}) DO UPDATE SET {_assignments(table, changes)}"
    )


@cache
def delete(table: Table, rows: int = 1) -> tuple[str, str, str]:
    """Remember the deletes; remove the rows; or, for one row that has a later put, clear its earlier columns."""
    changes = {
        name: f"CASE WHEN {_stamp(column)} <= (SELECT _stamp FROM given) THEN {cleared} ELSE {name} END"
        for column in table.values
        for name, cleared in ((f'"{column}"', "NULL"), (_expires(column), "0"))
    }
    where, key = f"WHERE {equal(table.key)}", names(table.key)
    # For `(key) IN (…)`, SQLite would use only the key's first columns, and scan all rows under those.
    older = " OR ".join([f"({equal(table.key)} AND {_stamp(_MARKER)} <= ?)"] * rows)
    return (
        f'INSERT INTO "{_twin(table)}" {_rows(rows, len(table.key) + 2)} ON CONFLICT ({key}) '
        "DO UPDATE SET _stamp = max(_stamp, excluded._stamp), _expires = excluded._expires",
        f'DELETE FROM "{table.name}" WHERE {older}',
        f'WITH given (_stamp) AS (VALUES (?)) UPDATE "{table.name}" SET {_assignments(table, changes)} {where}',
    )


def _rows(count: int, width: int) -> str:
    return "VALUES " + ", ".join([f"({marks(width)})"] * count)


def _assignments(table: Table, changes: Mapping[str, str]) -> str:
    """The changes, and the row's expiry after them. SQL's max is null if any argument is, as "never" should be."""
    expiries = ", ".join(changes.get(_expires(cell), _expires(cell)) for cell in _cells(table))
    return ", ".join([*(f"{name} = {value}" for name, value in changes.items()), f"_expires = max(0, {expiries})"])


def _living(table: Table, where: str) -> str:
    return f'FROM "{table.name}" WHERE {where} AND {_alive("_expires")}'


def _alive(expiry: str) -> str:
    return f"({expiry} IS NULL OR {expiry} > (SELECT _now FROM given))"


def _cells(table: Table) -> tuple[str, ...]:
    return () if table.guard else (_MARKER, *table.values)


def _stamp(cell: str) -> str:
    return f'"_stamp_{cell}"'


def _expires(cell: str) -> str:
    return f'"_expires_{cell}"'


def _twin(table: Table) -> str:
    return f"{table.name}_deleted"
