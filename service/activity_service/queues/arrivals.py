"""Wakes the claims that wait, when work arrives in their queue."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from activity_service.journal.log import Entry
from activity_service.ledger.heads import Head
from activity_service.queues.leasing import is_claimable
from activity_service.runtime import Runtime
from activity_service.store import Bound
from activity_service.tracking.index.keys import queue_index, timer_value
from activity_service.tracking.notes import read_note
from activity_service.tracking.record import INITIATED, Record
from activity_service.tracking.tables import REQUEST_INDEX
from activity_service.watch.changes import Changes
from activity_service.watch.poller import Poller
from activity_service.watch.roster import Roster

_MOST_POLLED = 4


class Arrivals:
    """The first few queues are polled for recent keys. For any more, this process reads the journal.

    Neither hears of everything, so a waiting claim also looks again each second.
    """

    def __init__(self, runtime: Runtime, changes: Changes[Record], is_limited: Callable[[str], bool]) -> None:
        self._is_limited = is_limited
        self._runtime = runtime
        self._waiting: Roster[asyncio.Event] = Roster()
        self._poller = Poller(runtime, changes.tail, _MOST_POLLED, self._poll)
        changes.audiences.append(self)
        changes.ledger.listeners.append(lambda entry, head: self.see(entry.subject, head))

    @contextmanager
    def in_queue(self, queue: str) -> Iterator[asyncio.Event]:
        index, arrived = queue_index(queue), asyncio.Event()
        with self._waiting.listing([index], arrived), self._poller.following(index):
            yield arrived

    def wants(self, entry: Entry) -> bool:
        after = read_note(entry.note).after if self._waiting else None
        timers = after.timers.items() if after else ()
        return any(index in self._waiting and due <= entry.stamp for index, due in timers)

    def see(self, subject: str, head: Head[Record]) -> None:
        record = head.item
        if not (record and record.work):
            return
        has_freed_a_permit = self._is_limited(record.work.queue) and record.work.attempt and not record.in_flight
        if has_freed_a_permit or is_claimable(record, record.work.queue, head.stamp):
            self._wake(queue_index(record.work.queue))

    def _wake(self, index: str) -> None:
        for arrived in self._waiting.under(index):
            arrived.set()

    async def _poll(self, indices: list[str]) -> None:
        store, now = self._runtime.store, self._runtime.clock()
        start, end = Bound((timer_value(now - self._runtime.settle),)), Bound((timer_value(now),))
        partitions = indices, INITIATED, range(store.shards), 0
        for key in await store.scan(REQUEST_INDEX, partitions, limit=1, start=start, end=end):
            self._wake(key["key_name"])
