"""Waits for a request to end, or for its turn."""

import asyncio
from collections.abc import Callable

from activity_service.ledger.heads import Head
from activity_service.runtime import Ending, Runtime
from activity_service.times import SECOND
from activity_service.tracking.record import Record
from activity_service.tracking.tracker import Tracker
from activity_service.watch.changes import Changes


class Waiter:
    def __init__(self, runtime: Runtime, tracker: Tracker, changes: Changes[Record]) -> None:
        self._runtime = runtime
        self._tracker = tracker
        self._changes = changes

    async def until_complete(self, uuid: str, ending: Ending) -> Record:
        """The complete record, or the record as it stands at the ending."""
        return await self._while(lambda record: record.in_flight, uuid, ending)

    async def until_its_turn(self, uuid: str, ending: Ending) -> Record:
        return await self._while(lambda record: record.blocked is not None, uuid, ending)

    async def _while(self, holds: Callable[[Record], bool], uuid: str, ending: Ending) -> Record:
        over = asyncio.Event()

        def see(_: str, head: Head[Record]) -> None:
            if head.item is None or not holds(head.item):
                over.set()

        with self._changes.of(uuid, see):
            await self._changes.tail.place()
            while holds(record := await self._tracker.read(uuid)) and not ending.reason:
                due = record.due
                del record  # It may be large, and the wait long.
                await ending.wait(over, None if due is None else max(0.01, (due - self._runtime.clock()) / SECOND))
                over.clear()
            return record
