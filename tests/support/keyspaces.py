"""Keyspaces for tests. Connecting and changing a schema are slow, so tests share one and empty it."""

import asyncio
import secrets
from contextlib import asynccontextmanager

from activity_service.store import Delete, Swap
from activity_service.store.cassandra.store import CassandraStore
from activity_service.tables import TABLES
from benchmarks.keyspaces import drop_keyspace

SCHEMA_TIMEOUT = 60
_MOST_SWAPS = 50


@asynccontextmanager
async def scratch_keyspace(contact):
    """The URL of a keyspace that doesn't exist yet, and is dropped afterwards."""
    url = f"cassandra://{contact}/test_{secrets.token_hex(6)}"
    try:
        yield url
    finally:
        await drop_keyspace(url, SCHEMA_TIMEOUT)


class SharedKeyspace(CassandraStore):
    """A store that outlasts each test, and that can be emptied."""

    def __init__(self, url, opened):
        super().__init__(opened.session, opened.shards, opened.created)
        self.url = url
        # A table that reads as empty may still hold a tombstone that would hide the next test's put.
        self._with_tombstones = set()

    async def write(self, mutations):
        self._with_tombstones.update(mutation.table for mutation in mutations if isinstance(mutation, Delete))
        await super().write(mutations)

    async def close(self):
        """Leaves the connection open for the next test."""
        await self._writes.finish()

    async def empty(self):
        await self._writes.finish()
        await asyncio.gather(*map(self._empty, TABLES))
        self._with_tombstones.clear()

    async def _empty(self, table):
        rows = await self.walk(table, after=None, limit=_MOST_SWAPS if table.guard else 1)
        if not rows and table not in self._with_tombstones:
            return
        # Swaps are much quicker than TRUNCATE. Plain deletes won't do: tests choose their own stamps.
        if table.guard and len(rows) < _MOST_SWAPS:
            swaps = (self.swap(table, table.key_of(row), row[table.guard], None) for row in rows)
            if set(await asyncio.gather(*swaps)) == {Swap.APPLIED}:
                return
        await self.session.execute(f'TRUNCATE "{table.name}"', timeout=SCHEMA_TIMEOUT)
