"""Creates, reads, updates and deletes requests."""

import uuid as uuids
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from activity_service.actors import current_trace
from activity_service.errors import Conflict, Invalid, Unavailable
from activity_service.journal.log import Journal
from activity_service.jsontext import JsonObject
from activity_service.ledger.heads import Head
from activity_service.ledger.kinds import Step
from activity_service.ledger.locks import Locks
from activity_service.ledger.named import Named
from activity_service.ledger.preconditions import Precondition
from activity_service.runtime import Runtime
from activity_service.settings import listed
from activity_service.store.formats import RELEASE_1_2
from activity_service.tracking import rules, steering, work
from activity_service.tracking.entities.entities import Entities, ticket_held
from activity_service.tracking.entities.lines import Lines
from activity_service.tracking.entities.slots import Slots
from activity_service.tracking.entities.waiters import Order, order_of
from activity_service.tracking.grouping import GroupClosed
from activity_service.tracking.index.catalog import Catalog
from activity_service.tracking.index.declared import Entity
from activity_service.tracking.index.definitions import LISTS, declared_in
from activity_service.tracking.index.effects import Requests
from activity_service.tracking.index.keys import group_line, keying_of, lines_of, weight_of
from activity_service.tracking.parents import Parents
from activity_service.tracking.record import CONCURRENCY, ENTITY, GROUP, Record, uuid_of
from activity_service.tracking.redaction import Redactor, stored_forms
from activity_service.tracking.tables import ENTITY_LOCK


class Draft(NamedTuple):
    """A POST that has passed the checks that need no store."""

    record: Record
    sent: JsonObject
    unredacted_url: str | None


class Edit(NamedTuple):
    record: Record
    warnings: list[str]


class Tracker(Named[Record]):
    """`sent` is always a body as the shape `Request` has loaded it."""

    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        self.journal = journal
        self.catalog = Catalog(runtime)
        self._kind = Requests(runtime, self.catalog, self._hand_over)
        super().__init__(runtime, journal, self._kind)
        self.slots = Slots(runtime, journal, self.ledger)
        self.locks = Locks(runtime, ENTITY_LOCK, self.ledger, ticket_held)
        self.lines = Lines(runtime, self.ledger, self.locks)
        self._entities = Entities(runtime, self.ledger, self.locks, self.lines)
        self._redact = Redactor(listed(runtime.settings.redact_headers), runtime.settings.redact_urls)

    def use_groups(self, parents: Parents) -> None:
        self._kind.parents = self.slots.parents = parents

    async def create(
        self, sent: JsonObject, *, replace_holder: bool = False, wait: bool = False
    ) -> tuple[Record, bool]:
        """The record, and whether this call made it."""
        record, made = await self.commit(self.draft(sent, wait=wait), replace_holder=replace_holder)
        with suppress(Unavailable):  # It is stored, and gets a free slot in any case.
            record = await self._with_free_slots(record, record.uuid)
        return record, made

    def draft(self, sent: JsonObject, *, wait: bool = False) -> Draft:
        clean = self._redact(sent)
        if (trace := current_trace()) and self._runtime.is_in_format(RELEASE_1_2):
            clean["trace"] = trace
        uuid = sent.get("uuid") or str(uuids.UUID(bytes=self._runtime.random.randbytes(16), version=4))
        record = rules.create(uuid, clean, self._runtime.clock(), self._runtime.settings.default_ttl)
        if wait and record.exclusive:
            if not record.in_flight:
                raise Invalid("state: a request that waits for its entity can't be complete. Leave on_conflict out.")
            record = replace(record, waits=True)
        return Draft(record, clean, sent.get("url"))

    async def commit(self, draft: Draft, *, replace_holder: bool = False) -> tuple[Record, bool]:
        new, sent, url = draft
        await self._admit(sent)
        try:
            step = await self._store(await self._with_places(new), replace_holder, is_fresh=not sent.get("uuid"))
        except GroupClosed:
            if (found := await self.ledger.read(new.uuid)) is None:
                raise
            step = Step(found, found)
        record = self._present(new.uuid, step.after)
        if record.digest != new.digest:
            _check_same_post(record, sent, url)
        return record, step.before is None

    async def _store(self, new: Record, replace_holder: bool, *, is_fresh: bool) -> Step[Record]:
        if entity := new.indexing.entity:
            return await self._entities.create(new, entity, replace_holder)
        # A transaction that guesses wrong leaves nothing behind. Three steps would leave keys for a follower to remove.
        guess = is_fresh or (self._runtime.store.has_transactions and not new.membership)
        return await self.ledger.change(new.uuid, partial(_create, new), head=Head() if guess else None)

    async def _with_places(self, new: Record) -> Record:
        """A draft, in its group and in line for its first slot."""
        if not (new.membership or new.concurrency):
            return new
        membership, concurrency, trace, limited = new.membership, new.concurrency, new.trace, False
        if membership:
            parent = await self._kind.parents.open_to(membership.parent)
            membership, trace = replace(membership, parent_born=parent.born), trace or parent.trace
            limited = parent.group is not None and parent.group.max_running is not None
        if (limited or concurrency) and not new.in_flight:
            raise Invalid("state: a request that waits for a slot can't be complete. Post it first, and end it later.")
        if membership and limited:
            membership = replace(membership, place=await self.slots.take_place(group_line(membership.group)))
        if concurrency:
            concurrency = replace(concurrency, place=await self.slots.take_place(lines_of(new)[CONCURRENCY]))
        placed = replace(new, membership=membership, concurrency=concurrency, trace=trace)
        placed = rules.block_for_slot(placed) or placed
        vars(placed).update(vars(new))
        return placed

    async def _with_free_slots(self, record: Record, changed: str | None) -> Record:
        """As it stands once it has the slots that it can have now."""
        for wait in (CONCURRENCY, GROUP):
            if record.blocked_by == wait:
                await self.slots.advance(lines_of(record)[wait], changed)
                record = await self.ledger.read(record.uuid) or record
        return record

    async def rehearse(self, sent: JsonObject) -> JsonObject:
        """Refuse what `create` would, and store nothing. Returns the body with its credentials taken out."""
        sent = self._redact(sent)
        rules.create("", sent, self._runtime.clock(), 0)
        await self._admit(sent)
        return sent

    def placed(self, record: Record) -> Record:
        """For a request that comes from another store."""
        return replace(record, periods={}) if record.in_flight else self._kind.placed(record)

    def room_for_keys(self, record: Record) -> AbstractAsyncContextManager[None]:
        return self._runtime.budgets.keys.cover(2 * weight_of(keying_of(record)))

    async def edit(
        self,
        uuid: str,
        sent: JsonObject,
        expected: Precondition,
        token: str | None,
        *,
        work_key: bool,
        admin: bool = False,
        steers: bool = False,
    ) -> Edit:
        """An update, with what its sender should be told. `token` is that of a worker's lease."""
        url, clean, erased = sent.get("url"), self._redact(sent), False
        await self._admit(clean)

        def rule(record: Record, now: int) -> Record:
            nonlocal erased
            # A record that was stored under a weaker redaction can still be read and sent back.
            fields = clean | {"url": url} if url is not None and url == record.url else clean
            if not steers:
                steering.check_update(record, fields)
            erased = not (admin or work_key) and work.diverts_secrets(record, fields)
            return rules.report(record, fields | {"secrets": None} if erased else fields, now, token, work_key=work_key)

        while True:
            try:
                record = await self.change(uuid, rule, expected)
                break
            except rules.NotItsTurn:
                await self._refuse_if_blocked(uuid)
        if (sent.get("group") or {}).get("max_running") is not None:
            await self.slots.limit_changed(group_line(record.life))
        return Edit(record, [work.SECRETS_ERASED] if erased else [])

    async def line_of(self, record: Record, after: Order | None, limit: int, room: int) -> list[tuple[Order, Record]]:
        """The holders of what it waits for, and then who waits. If it doesn't wait, of the first thing it needs."""
        lines = lines_of(record)
        if (wait := record.blocked_by or next(iter(lines), None)) is None:
            return []
        async with self._runtime.budgets.replies.reserve(room):
            if wait == ENTITY and record.indexing.entity:
                found = await self.lines.page(record.indexing.entity, after, limit, room)
            else:
                found = await self.slots.page(lines[wait], after, limit, room)
        return [(order_of(wait, each), each) for each in found]

    async def _refuse_if_blocked(self, uuid: str) -> None:
        """The refusal names the holder, so a hand-over is finished first. That may make it this request's turn."""
        record = await self.read(uuid)
        if record.blocked_by != ENTITY:
            if (record := await self._with_free_slots(record, None)).blocked:
                holders = await self.slots.holders(lines_of(record)[record.blocked.by])
                raise rules.NotItsTurn(holder=uuid_of(holders[0]) if holders else record.parent)
        elif record.indexing.entity:
            await self.lines.adopt(record)
            holder = await self.lines.advance(record.indexing.entity)
            if holder is None and (await self.read(uuid)).blocked_by == ENTITY:
                raise Unavailable("The line for the entity is being mended. Try again.")
            if holder and holder.uuid != uuid:
                raise rules.NotItsTurn(holder=holder.uuid)

    def _hand_over(self, entity: Entity) -> None:
        self._runtime.tasks.spawn(self.lines.advance(entity))

    async def _admit(self, sent: JsonObject) -> None:
        for name in ("concurrency", "group", "parent"):
            if sent.get(name) is not None:
                await self._runtime.require_format(RELEASE_1_2, name)
        if data := sent.get("data"):
            await self.catalog.admit(each.name for list_name in LISTS for each in declared_in(data, list_name))


def _create(draft: Record, found: Record | None, now: int) -> Record:
    return draft if found is None else found


def _check_same_post(found: Record, sent: JsonObject, url: str | None) -> None:
    """The first POST may have been redacted in another way than this one."""
    if all(found.digest != rules.digest_of(sent | {"url": form}) for form in stored_forms(url) - {sent.get("url")}):
        raise Conflict(
            f"uuid: {found.uuid} is taken by a request with other content. Use a new uuid, or PUT to change that one.",
            code="uuid_in_use",
        )
