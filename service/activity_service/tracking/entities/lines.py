"""The lines in which requests wait for their entities.

A blocked request has a key that sorts by its place, and the entity's lock hands out the places. So the order rests on
swaps, and not on clocks. An arrival writes its key, then swaps the lock, and then commits. Whoever moves the line reads
the lock, then the keys, and then swaps the lock. So that swap fails unless the mover saw everyone who had a place.
"""

import asyncio
import itertools
from collections.abc import Sequence
from contextlib import aclosing, suppress
from functools import partial

from activity_service.actors import acting
from activity_service.errors import Conflict
from activity_service.followers.followers import skipping
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger, Overtaken
from activity_service.ledger.locks import TAKER_PATIENCE, Lock, Locks, Taken
from activity_service.runtime import Runtime
from activity_service.store import Row
from activity_service.tracking import rules
from activity_service.tracking.entities.waiters import Order, Waiters, partition_of
from activity_service.tracking.index.declared import Entity
from activity_service.tracking.index.effects import put_key
from activity_service.tracking.index.keys import line_index
from activity_service.tracking.record import ENTITY, Record
from activity_service.tracking.tables import REQUEST_INDEX

MAX_WAITING = 1000
FRONT = 0
"""The place of a request that replaces the holder."""


class Lines:
    def __init__(self, runtime: Runtime, ledger: Ledger[Record], locks: Locks[Record]) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._ledger = ledger
        self._locks = locks
        self._waiters = Waiters(runtime, ledger)

    async def join(
        self, entity: Entity, lock: Lock, draft: Record, head: Head[Record], *, front: bool
    ) -> Record | None:
        """The draft with its place, for a commit that is tied to `head`. None if the lock has changed."""
        places = lock.places + 1
        if places > MAX_WAITING and not front:
            await self._check_room(entity, draft.uuid)
        blocked = rules.block(draft, FRONT if front else places)
        stamp = max(self._runtime.clock(), head.stamp + 1)
        await self._store.write([put_key(key, stamp) for key in self._waiters.keys_of(blocked, line_index(entity))])
        return blocked if await self._locks.count_places(lock, entity, places) else None

    async def advance(self, entity: Entity) -> Record | None:
        """The holder, once the line has moved as far as it can. None if the entity is free."""
        async with self._locks.turn(entity) as persist:
            for attempt in itertools.count():
                persist()
                if (lock := await self._locks.read(entity)) is None:
                    return None
                if (holder := await self._locks.holder(lock)) or not lock.places:
                    return holder
                if not await self.move(entity, lock):
                    await self._runtime.pause(attempt)
        raise AssertionError

    async def move(self, entity: Entity, lock: Lock) -> bool:
        """Give a lock that nobody holds to the first in line, or remove it if nobody waits. False if it lost a race."""
        doubtful: list[Row] = []
        async with aclosing(self._waiters.entries(line_index(entity), None, 2)) as entries:
            async for key, head, record in entries:
                if record:
                    return await self._promote(entity, lock, record.uuid, head)
                if key["stamp"] > head.stamp:
                    doubtful.append(key)
        heads = await asyncio.gather(*map(self._end_doubt, doubtful))
        return not any(head.item and head.item.blocked_by == ENTITY for head in heads) and await self._locks.remove(
            lock
        )

    async def page(self, entity: Entity, after: Order | None, limit: int, room: int) -> list[Record]:
        """The holder and the waiters after one's `order_of`: a page of them, and one more if there is one."""
        waiting = await self._waiters.page(line_index(entity), after, limit, room)
        if after or (holder := await self.advance(entity)) is None:
            return waiting
        # The holder is read last. If it was waiting a moment ago, then those before it have left.
        passed = next((at + 1 for at, record in enumerate(waiting) if record.uuid == holder.uuid), 0)
        return [holder, *waiting[passed:]]

    async def adopt(self, record: Record) -> None:
        """Make the lock know of a blocked request that came from an export, or whose key was lost for a while."""
        entity = record.indexing.entity
        if not (entity and record.blocked and record.blocked.by == ENTITY):
            return
        async with self._locks.turn(entity) as persist:
            while not (lock := await self._locks.read(entity)) or lock.places < max(1, record.blocked.place):
                persist()
                await self._locks.count_places(lock, entity, max(1, record.blocked.place))

    async def adopt_all(self, rows: Sequence[Row]) -> None:
        """For the sweep, with rows of requests."""
        for row in rows:
            with skipping("sweep", row["uuid"]):
                record = self._ledger.parse(row).item if '"blocked":' in row["document"] else None
                if record and record.blocked_by == ENTITY and record.indexing.entity:
                    await self.adopt(record)
                    await self.advance(record.indexing.entity)

    async def advance_all(self, rows: Sequence[Row]) -> None:
        """For the sweep, with rows of locks."""
        for row in rows:
            with skipping("sweep", row["holder"]):
                if self._locks.parse(row).places:
                    await self.advance((row["key_name"], row["key_value"]))

    async def _promote(self, entity: Entity, lock: Lock, uuid: str, head: Head[Record]) -> bool:
        with suppress(Overtaken), acting(None):
            if isinstance(taken := await self._locks.point(lock, entity, uuid, head), Taken):
                await self._ledger.change(uuid, partial(rules.unblock, taken.ticket), head=head, tied=True)
                return True
        return False

    async def _end_doubt(self, key: Row) -> Head[Record]:
        """The key's writer may be about to commit. It is given a moment, and is then fenced."""
        runtime = self._runtime
        is_overdue = runtime.countdown(TAKER_PATIENCE, since=key["stamp"])
        for attempt in itertools.count():
            if (head := await self._ledger.head(key["uuid"])).stamp >= key["stamp"] or is_overdue():
                break
            await runtime.pause(attempt)
        return await self._ledger.fence(key["uuid"], min(key["stamp"], max(runtime.clock(), head.stamp + 1)), head)

    async def _check_room(self, entity: Entity, uuid: str) -> None:
        keys = await self._store.scan(REQUEST_INDEX, partition_of(line_index(entity)), limit=2 * MAX_WAITING)
        if len({key["uuid"] for key in keys} - {uuid}) >= MAX_WAITING:
            raise Conflict(
                f"exclusive: {MAX_WAITING:,} requests wait for this entity, which is the limit. Try again later.",
                code="line_full",
            )
