"""Creates a request that names an entity: it takes the entity, or replaces its holder, or waits, or is refused."""

import itertools
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from activity_service.actors import doing
from activity_service.errors import Conflict
from activity_service.ledger.heads import Head
from activity_service.ledger.kinds import Step
from activity_service.ledger.ledger import Ledger, Overtaken
from activity_service.ledger.locks import Held, Lock, Locks, Taken
from activity_service.runtime import Runtime
from activity_service.tracking import rules
from activity_service.tracking.entities.lines import FRONT, Lines
from activity_service.tracking.index.declared import Entity
from activity_service.tracking.record import CANCELED, ENTITY, Record


class Entities:
    def __init__(self, runtime: Runtime, ledger: Ledger[Record], locks: Locks[Record], lines: Lines) -> None:
        self._runtime = runtime
        self._ledger = ledger
        self._locks = locks
        self._lines = lines

    async def create(self, draft: Record, entity: Entity, replace_holder: bool) -> Step[Record]:
        step = await self._create(draft, entity, replace_holder)
        record = step.after
        if replace_holder and record and record.blocked and record.blocked.place == FRONT:
            return Step(step.before, await self._push_through(record.uuid, entity))
        return step

    async def _create(self, draft: Record, entity: Entity, replace_holder: bool) -> Step[Record]:
        async with self._locks.turn(entity) as persist:
            for attempt in itertools.count():
                persist()
                with suppress(Overtaken):
                    if step := await self._try(draft, entity, replace_holder):
                        return step
                await self._runtime.pause(attempt)
        raise AssertionError

    async def _try(self, draft: Record, entity: Entity, replace_holder: bool) -> Step[Record] | None:
        """A uuid that exists is answered before any lock is touched."""
        head = await self._ledger.head(draft.uuid)
        if self._ledger.visible(head, self._runtime.clock()):
            found = await self._ledger.current(draft.uuid, head)
            return None if found is None else Step(found, found)
        lock = await self._locks.read(entity)
        if lock and lock.places:
            if (holder := await self._locks.holder(lock)) is None:
                await self._lines.move(entity, lock)
                return None
        else:
            taken = await self._locks.take_from(lock, entity, draft.uuid, head)
            if not isinstance(taken, Held):
                return (
                    await self._commit(replace(draft, ticket=taken.ticket), head) if isinstance(taken, Taken) else None
                )
            holder = taken.holder
        if lock is None or holder.uuid == draft.uuid:
            return None
        return await self._meet(holder, lock, entity, draft, head, replace_holder)

    async def _meet(
        self, holder: Record, lock: Lock, entity: Entity, draft: Record, head: Head[Record], replace_holder: bool
    ) -> Step[Record] | None:
        if not (replace_holder or draft.waits):
            raise _busy(holder)
        if draft.waits or (lock.places and draft.in_flight):
            # With a line, one that replaces the holder first goes to the front. Else the entity would pass to a waiter.
            blocked = await self._lines.join(entity, lock, draft, head, front=replace_holder)
            return await self._commit(blocked, head) if blocked else None
        await self._cancel(holder, draft.uuid)
        return await self._commit(draft, head) if lock.places else None

    async def _commit(self, draft: Record, head: Head[Record]) -> Step[Record]:
        return await self._ledger.change(draft.uuid, lambda found, _: found or draft, head=head, tied=True)

    async def _push_through(self, uuid: str, entity: Entity) -> Record | None:
        while True:
            holder = await self._lines.advance(entity)
            record = await self._ledger.read(uuid)
            if not (holder and record and record.blocked_by == ENTITY):
                return record
            await self._cancel(holder, uuid)

    async def _cancel(self, holder: Record, successor: str) -> None:
        with doing("replace"):
            await self._ledger.change(holder.uuid, partial(_make_way, holder.ticket, successor))


def ticket_held(record: Record) -> str | None:
    return record.ticket if record.in_flight else None


def _make_way(ticket: str | None, successor: str, holder: Record | None, now: int) -> Record | None:
    if holder is None or ticket_held(holder) != ticket:
        return holder
    error = {"code": "replaced", "message": f"Replaced by request {successor}."}
    return rules.finish(holder, now, CANCELED, error=error)


def _busy(holder: Record) -> Conflict:
    return Conflict(
        f"exclusive: request {holder.uuid} is in flight for this entity. "
        "Post with ?on_conflict=wait to go after it, or with ?on_conflict=replace to cancel it.",
        code="entity_busy",
        holder=holder.uuid,
    )
