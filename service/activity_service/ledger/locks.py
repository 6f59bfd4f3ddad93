"""Gives a name to one record at a time, as with an entity and its request in flight.

A lock is only a pointer. The record that it points to says whether it is held, by carrying the lock's ticket. A taker
first swaps the lock, noting its record's write id as the `basis`, and then commits its record against that basis.
While the record still has that write id the taker may yet commit, so a rival waits a little and then fences it.

While records may be waiting for the name, the lock's `ticket` column also counts the places that were handed out, as in
`TICKET/7`. So each arrival changes the guard, and a holder that can't delete its lock learns that it has a line.
"""

import asyncio
import itertools
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Generic, NamedTuple, TypeVar
from weakref import WeakValueDictionary

from activity_service.errors import Unavailable
from activity_service.followers.followers import skipping
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.runtime import Runtime
from activity_service.store import Key, Row, Swap, Table
from activity_service.times import SECOND

T = TypeVar("T")

TAKER_PATIENCE = 2 * SECOND
_PATIENCE = 10 * SECOND


class Lock(NamedTuple):
    name: Key
    ticket: str
    places: int
    """How many places in line it has handed out. With none, nobody waits."""

    holder: str
    basis: str
    taken: int

    @property
    def guard(self) -> str:
        return f"{self.ticket}/{self.places}" if self.places else self.ticket


class Taken(NamedTuple):
    """The caller's record gets the lock by committing with this ticket, tied to the head that it gave."""

    ticket: str


class Held(NamedTuple, Generic[T]):
    holder: T
    ticket: str


class Raced(NamedTuple):
    """The lock changed meanwhile. Read the record again, and try again."""


class Locks(Generic[T]):
    def __init__(self, runtime: Runtime, table: Table, ledger: Ledger[T], ticket_of: Callable[[T], str | None]) -> None:
        """`ticket_of` gives the ticket of the lock that a record holds at present."""
        self._runtime = runtime
        self.table = table
        self._ledger = ledger
        self._ticket_of = ticket_of
        self._turns: WeakValueDictionary[Key, asyncio.Lock] = WeakValueDictionary()

    @asynccontextmanager
    async def turn(self, name: Key) -> AsyncIterator[Callable[[], None]]:
        """Takers in one process go one by one, so that they don't fight in Paxos. Yields a check of their patience."""
        is_overdue = self._runtime.countdown(_PATIENCE)

        def persist() -> None:
            if is_overdue():
                raise Unavailable("Too many writers want the same thing at once. Try again.")

        async with self._turns.setdefault(name, asyncio.Lock()):
            yield persist

    async def take(self, name: Key, subject: str, head: Head[T]) -> Taken | Held[T] | Raced:
        return await self.take_from(await self.read(name), name, subject, head)

    async def read(self, name: Key) -> Lock | None:
        row = await self._runtime.store.get(self.table, name)
        return self.parse(row) if row else None

    def parse(self, row: Row) -> Lock:
        ticket, _, places = row["ticket"].partition("/")
        return Lock(self.table.key_of(row), ticket, int(places or 0), row["holder"], row["basis"], row["taken"])

    async def take_from(self, lock: Lock | None, name: Key, subject: str, head: Head[T]) -> Taken | Held[T] | Raced:
        if lock and (lock.holder, lock.basis) == (subject, head.write_id or ""):
            return Taken(lock.ticket)  # An earlier try for this same record. Only one of the two can commit.
        if lock and (holder := await self.holder(lock)) is not None:
            return Held(holder, lock.ticket)
        return await self.point(lock, name, subject, head)

    async def point(self, lock: Lock | None, name: Key, subject: str, head: Head[T]) -> Taken | Raced:
        """Point a lock that nobody holds at a record."""
        places = lock.places if lock else 0
        new = Lock(name, self._runtime.token(), places, subject, head.write_id or "", self._runtime.clock())
        return Taken(new.ticket) if await self._swap(name, lock, new) else Raced()

    async def count_places(self, lock: Lock | None, name: Key, places: int) -> bool:
        """The holder stays. Where there was no lock, the new one points to a record that can't exist."""
        nobody = Lock(name, self._runtime.token(), 0, "nobody", "-", self._runtime.clock())
        return await self._swap(name, lock, (lock or nobody)._replace(places=places))

    async def remove(self, lock: Lock) -> bool:
        return await self._swap(lock.name, lock, None)

    async def _swap(self, name: Key, old: Lock | None, new: Lock | None) -> bool:
        row = {"ticket": new.guard, "holder": new.holder, "basis": new.basis, "taken": new.taken} if new else None
        return await self._runtime.store.swap(self.table, name, old.guard if old else None, row) is Swap.APPLIED

    async def holder(self, lock: Lock) -> T | None:
        """None means that this ticket is not held, and never will be."""
        subject = lock.holder
        is_overdue = self._runtime.countdown(TAKER_PATIENCE, since=lock.taken)
        for attempt in itertools.count():
            head = await self._ledger.head(subject)
            if (head.write_id or "") != lock.basis:
                break
            if is_overdue():
                head = await self._ledger.fence(subject, max(self._runtime.clock(), head.stamp + 1), head)
                if (head.write_id or "") != lock.basis:
                    break
            await self._runtime.pause(attempt)
        # A writer that read the holder just before it expired could yet bring it back.
        while (expired := self._expired_with(lock.ticket, head)) and head.stamp < expired:
            head = await self._ledger.fence(subject, expired, head)
        item = await self._ledger.current(subject, head)
        return item if item is not None and self._ticket_of(item) == lock.ticket else None

    def _expired_with(self, ticket: str, head: Head[T]) -> int | None:
        if (
            head.item is None
            or self._ticket_of(head.item) != ticket
            or self._ledger.visible(head, self._runtime.clock())
        ):
            return None
        return self._ledger.kind.expires(head.item)

    async def tidy(self, rows: list[Row]) -> None:
        """Remove those that nobody holds or waits for."""
        for lock in map(self.parse, rows):
            with skipping("sweep", lock.holder):
                settled = self._runtime.clock() - lock.taken > self._runtime.settle
                if settled and not lock.places and await self.holder(lock) is None:
                    await self.remove(lock)
