"""All the records of a small table, and which of them an event concerns."""

import asyncio
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from activity_service.ledger.ledger import Ledger
from activity_service.notifications.events import Matcher
from activity_service.runtime import Runtime
from activity_service.tracking.search.query import Query

T = TypeVar("T")


class Snapshot(NamedTuple, Generic[T]):
    items: list[T]
    matcher: Matcher[T]


class Registry(Generic[T]):
    def __init__(
        self, runtime: Runtime, ledger: Ledger[T], wants: Callable[[T], Iterable[tuple[Iterable[str], Query]]]
    ) -> None:
        self._runtime = runtime
        self._ledger = ledger
        self._wants = wants
        self._turn = asyncio.Lock()
        self._snapshot: Snapshot[T] = Snapshot([], Matcher(()))
        self._write_ids: list[str] = []
        self._begun = 0
        self._finished = 0
        self._read_at = 0
        self._outdated = 0
        ledger.listeners.append(lambda *_: self._outdate())

    async def current(self) -> Snapshot[T]:
        """It holds every change that was committed before this call. Callers that come together share a read."""
        earlier = self._begun
        async with self._turn:
            if self._finished <= earlier:
                self._begun += 1
                began = self._runtime.uptime()
                await self._read()
                self._finished, self._read_at = self._begun, began
        return self._snapshot

    async def recent(self, age: int) -> Snapshot[T]:
        """It may lack what other processes changed in the last `age` microseconds."""
        if self._finished > self._outdated and self._runtime.uptime() - self._read_at < age:
            return self._snapshot
        return await self.current()

    def _outdate(self) -> None:
        self._outdated = self._begun

    async def _read(self) -> None:
        rows = [row async for row in self._runtime.store.walk_all(self._ledger.kind.table, 250) if row["document"]]
        if (write_ids := [row["write_id"] for row in rows]) != self._write_ids:
            items = [item for row in rows if (item := self._ledger.parse(row).item) is not None]
            matcher = Matcher((types, query, item) for item in items for types, query in self._wants(item))
            self._snapshot, self._write_ids = Snapshot(items, matcher), write_ids
