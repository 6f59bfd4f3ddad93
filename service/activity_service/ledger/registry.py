"""All the records of a small table, kept in memory in the form in which they are looked up."""

import asyncio
from collections.abc import Callable
from typing import Generic, TypeVar

from activity_service.ledger.ledger import Ledger
from activity_service.runtime import Runtime
from activity_service.times import SECOND

T = TypeVar("T")
S = TypeVar("S")

_SHORTEST_REST, _LONGEST_REST = SECOND // 10, SECOND
_REST_PER_WORK = 10


class Registry(Generic[T, S]):
    def __init__(self, runtime: Runtime, ledger: Ledger[T], arrange: Callable[[list[T]], S]) -> None:
        self._runtime = runtime
        self._ledger = ledger
        self._arrange = arrange
        self._turn = asyncio.Lock()
        self._snapshot = arrange([])
        self._write_ids: list[str] = []
        self._begun = 0
        self._finished = 0
        self._read_at = 0
        self._rested_at = 0
        self._outdated = 0
        ledger.listeners.append(lambda *_: self._outdate())

    async def current(self, *, paced: bool = False) -> S:
        """It holds every change that was committed before this call. Callers that come together share a read.

        A `paced` call first waits until the latest read is a while ago, so that strangers can't keep the store busy.
        """
        earlier = self._begun
        if paced and (rest := self._rested_at - self._runtime.uptime()) > 0:
            await asyncio.sleep(rest / SECOND)
        async with self._turn:
            if self._finished <= earlier:
                self._begun += 1
                began = self._runtime.uptime()
                self._rested_at = began + _SHORTEST_REST
                await self._read()
                self._finished, self._read_at = self._begun, began
                rest = _REST_PER_WORK * (self._runtime.uptime() - began)
                self._rested_at = began + min(_LONGEST_REST, max(_SHORTEST_REST, rest))
        return self._snapshot

    async def recent(self, age: int) -> S:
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
            self._snapshot, self._write_ids = self._arrange(items), write_ids
