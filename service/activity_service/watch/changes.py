"""Tells watchers of one kind of record about its new versions, whichever instance committed them."""

import asyncio
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

from activity_service.errors import Unavailable
from activity_service.followers.followers import skipping
from activity_service.journal.log import Entry
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.runtime import Runtime
from activity_service.times import SECOND
from activity_service.watch.poller import Poller
from activity_service.watch.roster import Roster
from activity_service.watch.tail import TICK, Tail

T = TypeVar("T")
Watcher = Callable[[str, Head[T]], None]

_READ_AT_ONCE = 40
_MOST_POLLED = 40
_MEMORY = 30 * SECOND  # Longer than any read takes, so that a slow one can't bring back an older version.


class _Debt(NamedTuple):
    stamp: int
    since: int
    """The uptime at which that stamp was first heard of."""


class Audience(Protocol[T]):
    """Watchers that can't name their records in advance."""

    def wants(self, entry: Entry) -> bool: ...

    def see(self, subject: str, head: Head[T]) -> None: ...


class Changes(Generic[T]):
    """Rows come in the order of their stamps. Some may be left out, but never the last.

    A journal entry is only a hint, written ahead of a swap that may fail. It makes its record *owed*: the row is read
    until its stamp has reached the entry's, and after the settle time it is fenced to make sure of that.

    The first few records that are watched are polled instead.
    """

    def __init__(self, runtime: Runtime, tail: Tail, ledger: Ledger[T]) -> None:
        self.ledger = ledger
        self.tail = tail
        self.audiences: list[Audience[T]] = []
        self._runtime = runtime
        self._watchers: Roster[Watcher[T]] = Roster()
        self._poller = Poller(runtime, tail, _MOST_POLLED, self._poll)
        self._stamps = replace(ledger.kind.table, values={"stamp": int}, guard=None)
        self._owed: dict[str, _Debt] = {}
        self._paying = False
        self._told: dict[str, int] = {}
        self._told_before: dict[str, int] = {}
        self._told_since = 0
        ledger.listeners.append(self._committed_here)
        tail.listen(runtime.namespace, ledger.kind.name, self._announced)

    @contextmanager
    def of(self, subject: str, watcher: Watcher[T]) -> Iterator[None]:
        """Inside this block, place the tail and read the record. No change falls between that and the watcher."""
        with self._watchers.listing([subject], watcher), self._poller.following(subject):
            yield

    async def _poll(self, subjects: list[str]) -> None:
        (column,) = self._stamps.key
        rows = await self._runtime.store.get_many(self._stamps, subjects)
        changed = [row[column] for row in rows if row["stamp"] > self._last_told(row[column])]
        with skipping("tail", "the polled records"):
            for subject, head in (await self.ledger.heads(changed)).items():
                self._tell(subject, head)

    def _committed_here(self, entry: Entry, head: Head[T]) -> None:
        subject = entry.subject
        if not (self.tail.running or subject in self._poller.polled):
            return
        if head.stamp > self._runtime.clock() - self._runtime.settle:
            self._tell(subject, head)
        else:
            self._owe(subject, head.stamp)  # The slow cursor may have passed a later version before anyone watched.

    def _announced(self, entry: Entry, last: bool) -> None:
        """An entry in doubt is followed up even if nobody wants it, for someone may by the time that it commits."""
        subject = entry.subject
        if entry.stamp > self._last_told(subject) and (
            subject in self._watchers
            or subject in self._owed
            or (last and not entry.committed)
            or any(audience.wants(entry) for audience in self.audiences)
        ):
            self._owe(subject, entry.stamp)

    def _owe(self, subject: str, stamp: int) -> None:
        if subject not in self._owed or stamp > self._owed[subject].stamp:
            self._owed[subject] = _Debt(stamp, self._runtime.uptime())
        if not self._paying:
            self._paying = True
            self._runtime.tasks.spawn(self._keep_paying())

    async def _keep_paying(self) -> None:
        try:
            while self._owed and self.tail.running:
                subjects = iter(list(self._owed))
                while group := list(itertools.islice(subjects, _READ_AT_ONCE)):
                    with suppress(Unavailable):
                        await self._pay(group)
                await asyncio.sleep(TICK / 2 if self._owed else 0)
        finally:
            self._paying = False

    async def _pay(self, subjects: list[str]) -> None:
        (column,) = self.ledger.kind.table.key
        overdue = []
        async with self.ledger.rows(subjects) as found:
            rows = {row[column]: row for row in found}
            for subject in subjects:
                debt, paid = self._owed[subject], True
                with skipping("tail", subject):
                    head = self.ledger.parse(rows[subject]) if subject in rows else Head()
                    self._tell(subject, head)
                    paid = head.stamp >= debt.stamp
                    age = max(self._runtime.clock() - debt.stamp, self._runtime.uptime() - debt.since)
                    if not paid and age > self._runtime.settle:
                        overdue.append(self.ledger.fence(subject, debt.stamp, head))
                if paid:
                    del self._owed[subject]
        await asyncio.gather(*overdue)

    def _last_told(self, subject: str) -> int:
        return self._told.get(subject) or self._told_before.get(subject, 0)

    def _tell(self, subject: str, head: Head[T]) -> None:
        if head.stamp <= self._last_told(subject):
            return
        if (now := self._runtime.uptime()) > self._told_since + _MEMORY:
            self._told_before, self._told, self._told_since = self._told, {}, now
        self._told[subject] = head.stamp
        for watcher in (*self._watchers.under(subject), *(audience.see for audience in self.audiences)):
            with skipping("tail", subject):
                watcher(subject, head)
