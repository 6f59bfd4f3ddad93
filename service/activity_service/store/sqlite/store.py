"""The embedded store: one thread reads, another commits in groups, and the event loop waits for neither."""

import asyncio
import sqlite3
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import structlog

from activity_service.errors import SetupError, Unavailable
from activity_service.store.base import (
    WHOLE,
    Bound,
    Key,
    Mutation,
    Partitions,
    Row,
    Store,
    Swap,
    Table,
    TablePart,
    Transaction,
    Value,
)
from activity_service.store.grouping import Grouper
from activity_service.store.sqlite.engine import Engine, Exchange, Item
from activity_service.store.sqlite.files import OpenFiles, create_private, has_wal_reset_bug
from activity_service.store.sqlite.lane import Lane
from activity_service.times import Clock, system_clock

log = structlog.get_logger()

_CHECKPOINT_EVERY = 5.0
_RECLAIM_EVERY = 30.0
_RECLAIM_ROWS = 2000
_LOOK_FOR_OTHERS_EVERY = 10.0
_SET_UP_PATIENCE = 10.0


class SqliteStore(Store):
    has_transactions = True

    def __init__(
        self, reader: Engine, writer: Engine, tables: Sequence[Table], info: tuple[int, int], files: OpenFiles
    ) -> None:
        self.shards, self.created = info
        self._tables = tables
        self._reader = Lane(reader, files)
        self._writer = Lane(writer, files)
        self._commits: Grouper[Item, Swap | None] = Grouper(self._commit)
        self._gets: Grouper[tuple[Table, Key], Row | None] = Grouper(self._get_all)
        # While the loop is busy, the thread would pile up large rows that no budget has seen yet.
        self._reading_ahead = asyncio.Semaphore(2)
        chores = self._keep_reclaiming(), self._keep_checkpointing(), self._warn_if_shared()
        self._chores = [asyncio.create_task(chore) for chore in chores]

    @classmethod
    async def open(
        cls, path: Path, tables: Sequence[Table], *, version: int, shards: int, clock: Clock = system_clock
    ) -> Self:
        def connect() -> tuple[Engine, Engine, tuple[int, int], OpenFiles]:
            create_private(path)
            writer = Engine(str(path), clock)
            try:
                info = _set_up(writer, tables, version, shards)
            except BaseException:
                writer.close()
                raise
            return Engine(str(path), clock), writer, info, OpenFiles(path)

        try:
            reader, writer, info, files = await asyncio.to_thread(connect)
        except (OSError, sqlite3.DatabaseError, SetupError) as error:
            raise SetupError(f"Can't open {path}: {error}") from error
        store = cls(reader, writer, tables, info, files)
        store.format, store.latest_format = await store.read_format(), version
        store.first_format = await store._reader.run(Engine.first_format)
        return store

    async def get(self, table: Table, key: Key) -> Row | None:
        return await self._gets.submit((table, key))

    async def _get_all(self, keys: list[tuple[Table, Key]]) -> list[Row | None]:
        return await self._reader.run(lambda engine: [engine.get(*each) for each in keys])

    async def get_many(self, table: Table, keys: Sequence[Value]) -> list[Row]:
        async with self._reading_ahead:
            return await self._reader.run(lambda engine: engine.get_many(table, keys))

    async def scan(
        self, table: Table, partitions: Partitions, *, limit: int, start: Bound | None = None, end: Bound | None = None
    ) -> list[Row]:
        return await self._reader.run(lambda engine: engine.scan(table, partitions, limit, start, end))

    async def walk(self, table: Table, *, after: Key | None, limit: int, part: TablePart = WHOLE) -> list[Row]:
        """One machine gains nothing from parts, so the first has all the rows."""
        return [] if part.number else await self._reader.run(lambda engine: engine.walk(table, after, limit))

    async def write(self, mutations: Sequence[Mutation]) -> None:
        if mutations:
            await self._commits.submit(mutations)

    async def swap(self, table: Table, key: Key, expected: str | None, values: Row | None, ttl: int = 0) -> Swap:
        try:
            return await self._commits.submit(Exchange(table, key, expected, values, ttl)) or Swap.UNKNOWN
        except Unavailable:
            return Swap.UNKNOWN

    async def transact(self, transaction: Transaction) -> Swap | None:
        return await self._commits.submit(transaction)

    async def barrier(self) -> None:
        """An empty commit takes the file's lock, and syncs nothing."""
        await self._commits.submit([])

    async def read_format(self) -> int:
        return await self._reader.run(Engine.format)

    async def raise_format(self) -> None:
        await self._writer.run(lambda engine: engine.raise_format(self.latest_format))
        await super().raise_format()

    async def ping(self) -> None:
        """It joins the next commit too, since a file that stays locked can still be read."""
        await self.barrier()
        await self._reader.run(Engine.ping)

    async def reclaim(self) -> None:
        """Remove expired rows, a few at a time so that commits are not kept waiting."""
        while await self._writer.run(lambda engine: engine.reclaim(self._tables, _RECLAIM_ROWS)):
            pass

    async def close(self) -> None:
        for chore in self._chores:
            chore.cancel()
        await self._commits.finish()
        await self._gets.finish()
        await self._reader.close()
        await self._writer.close()

    async def _commit(self, items: list[Item]) -> list[Swap | None]:
        return await self._writer.run(lambda engine: engine.commit(items))

    async def _keep_reclaiming(self) -> None:
        while True:
            with suppress(Unavailable):
                await self.reclaim()
            await asyncio.sleep(_RECLAIM_EVERY)

    async def _keep_checkpointing(self) -> None:
        """SQLite checkpoints only after many commits, so the main file of a quiet store could lag for days."""
        while True:
            await asyncio.sleep(_CHECKPOINT_EVERY)
            with suppress(Unavailable):
                await self._writer.run(Engine.checkpoint)

    async def _warn_if_shared(self) -> None:
        if not has_wal_reset_bug():
            return
        versions: set[int] = set()
        while len(versions) < 2:
            with suppress(Unavailable):
                versions.add(await self._writer.run(Engine.data_version))
            await asyncio.sleep(_LOOK_FOR_OTHERS_EVERY)
        log.warning(
            "Another process writes to the store's file, which this SQLite can, rarely, corrupt. "
            "Use one process, or SQLite 3.51.3 or later.",
            sqlite=sqlite3.sqlite_version,
        )


def _set_up(engine: Engine, tables: Sequence[Table], version: int, shards: int) -> tuple[int, int]:
    """SQLite doesn't wait for a lock while it switches a new file to WAL, so processes that start together retry."""
    give_up = time.monotonic() + _SET_UP_PATIENCE
    while True:
        try:
            return engine.set_up(tables, version, shards)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > give_up:
                raise
            time.sleep(0.05)
