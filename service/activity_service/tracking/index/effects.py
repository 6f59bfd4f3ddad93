"""Requests on the ledger's write path."""

from collections.abc import Callable, Sequence
from functools import cached_property

from msgspec.structs import replace

from activity_service.errors import NotFound
from activity_service.jsontext import dumps
from activity_service.ledger.kinds import Effects, Kind, Step
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rebuild import Rebuild
from activity_service.runtime import Runtime
from activity_service.store import Delete, Mutation, Put, Swap, Tables
from activity_service.store.formats import RELEASE_1_2
from activity_service.times import SECOND
from activity_service.tracking import rules
from activity_service.tracking.index.catalog import Catalog
from activity_service.tracking.index.declared import Entity
from activity_service.tracking.index.keys import IndexKey, built_in_texts, expand, keying_of, keys_of, weight_of
from activity_service.tracking.notes import KIND, Note, note_of
from activity_service.tracking.outcomes import Outcomes
from activity_service.tracking.parents import Parents
from activity_service.tracking.record import CANCELED, COMPLETE, MANUAL, Record
from activity_service.tracking.tables import ENTITY_LOCK, REQUEST, REQUEST_INDEX

_TTL_MARGIN = 60  # Seconds by which a key outlives its request, whatever the clocks say.


class Requests(Kind[Record]):
    name = KIND
    table = REQUEST
    item_type = Record

    parents: Parents

    def __init__(self, runtime: Runtime, catalog: Catalog, hand_over: Callable[[Entity], None]) -> None:
        """`hand_over` starts to give an entity that has become free to the next in its line."""
        self._runtime = runtime
        self.shards = runtime.store.shards
        self.outcomes = Outcomes(runtime.namespace)
        self.catalog = catalog
        self.hand_over = hand_over

    def revise(self, item: Record, version: int, now: int, by: str | None) -> Record:
        ends = not item.in_flight and not (item.history and item.history[-1].state == COMPLETE)
        return rules.revise(self.placed(item) if ends else item, version, now, by)

    def placed(self, record: Record) -> Record:
        """With the periods for its complete keys. They never change, since a query could miss a key that moved."""
        names = *record.indexing.definitions, *built_in_texts(record)
        if (levels := self.catalog.sizes.levels_for(names, record.created)) == record.periods:
            return record
        placed = replace(record, periods=levels)
        vars(placed).update(vars(record))
        return placed

    def count_keys(self, keys: list[IndexKey]) -> None:
        """Release 1.1 knows only days. So until an upgrade is finished, no period is found to be full."""
        if self._runtime.is_in_format(RELEASE_1_2):
            self.catalog.sizes.count(keys)

    def action(self, subject: str, step: Step[Record], verb: str | None) -> tuple[str, str] | None:
        before, after = step
        if after is None:
            return "request.delete", subject
        if before:
            return (f"request.{verb or 'cancel'}", subject) if after.outcome == CANCELED else None
        if after.retry_of:
            return "request.retry", after.retry_of
        return ("trigger.run", after.trigger["name"]) if after.trigger and after.trigger["type"] == MANUAL else None

    def expires(self, item: Record) -> int | None:
        return item.expires

    def missing(self, subject: str) -> NotFound:
        return NotFound(f"There is no request {subject}. It was never posted, or it was deleted or has expired.")

    def advance(self, item: Record, now: int) -> Record:
        return rules.lapse(item, now)

    def worth_keeping(self, item: Record) -> bool:
        return item.in_flight

    def effects(self, subject: str, steps: Sequence[Step[Record]], stamp: int) -> Effects:
        return IndexEffects(self, subject, note_of(steps), stamp)

    def restoring(self, subject: str, step: Step[Record], stamp: int) -> Effects:
        return IndexEffects(self, subject, Note(keying_of(step.before), keying_of(step.after)), stamp, hands_over=False)


class IndexEffects(Effects):
    """New keys go in before the swap and old ones come out after it, so a committed request is always findable."""

    def __init__(self, kind: Requests, uuid: str, note: Note, stamp: int, *, hands_over: bool = True) -> None:
        self.note = dumps(note)
        self.milestone = bool(note.milestones or note.members or note.groups)
        self.weight = weight_of(note.before) + weight_of(note.after)
        self._kind = kind
        self._uuid = uuid
        self._note = note
        self._stamp = stamp
        self._hands_over = hands_over
        held, still_held = (keying.lock if keying else None for keying in (note.before, note.after))
        self._freed = held if held != still_held else None
        self.has_sequel = self._freed is not None
        self._history: list[Put] = []

    @cached_property
    def _moves(self) -> tuple[list[IndexKey], list[IndexKey]]:
        """The keys that come, and those that go. They are made only once the budget has room for `weight`."""
        keyings = self._note.before, self._note.after
        old, new = (dict.fromkeys(expand(self._uuid, keying, self._kind.shards)) for keying in keyings)
        return [key for key in new if key not in old], [key for key in old if key not in new]

    def puts(self, entry: Put) -> list[Put]:
        kind, added, stamp, write_id = self._kind, self._moves[0], self._stamp, str(entry.key[-1])
        self._history = kind.catalog.value_days.puts_for(added)
        events = self._note.members
        in_groups = [put for event in events for put in kind.parents.puts_ahead(self._uuid, event, write_id, stamp)]
        return [entry, *(put_key(key, stamp) for key in added), *self._history, *in_groups]

    def deletes(self) -> list[Delete]:
        return [Delete(REQUEST_INDEX, key, self._stamp) for key in self._moves[1]]

    async def ahead(self, store: Tables, entry: Put) -> None:
        await super().ahead(store, entry)
        await self._kind.catalog.announce(self._moves[0])
        for event in self._note.members:
            if event.joins:
                await self._kind.parents.confirm_open(event.group)

    async def all_at_once(self, entry: Put) -> list[Mutation] | None:
        """A new member must be on its group's roll before it reads the group."""
        if any(event.joins for event in self._note.members):
            return None
        await self._kind.catalog.announce(self._moves[0])
        return await super().all_at_once(entry)

    async def finish(self, store: Tables) -> bool:
        kind = self._kind
        kind.outcomes.count(self._note.milestones)
        kind.catalog.value_days.note_written(self._history)
        kind.count_keys(self._moves[0])
        if self._freed is None or await release_lock(store, self._freed):
            return True
        if self._hands_over:
            kind.hand_over(self._freed[:2])
        return False  # Should the hand-over be cut off, the journal's reader does it.


def rebuild_of(
    runtime: Runtime, ledger: Ledger[Record], catalog: Catalog, indices: Callable[[str], bool] = lambda _: True
) -> Rebuild[Record]:
    def puts_of(record: Record, stamp: int) -> list[Put]:
        return [put_key(key, stamp) for key in keys_of(record, runtime.store.shards)]

    async def announce(puts: list[Put]) -> None:
        keys = [IndexKey._make(put.key) for put in puts]
        await runtime.store.write(catalog.value_days.puts_for(keys, again=True))
        await catalog.announce(keys)

    return Rebuild(
        runtime,
        ledger,
        puts_of,
        announce,
        lambda put: indices(str(put.key[0])),
        lambda record: weight_of(keying_of(record)),
    )


def put_key(key: IndexKey, stamp: int) -> Put:
    ttl = max(0, key.expires - stamp) // SECOND + _TTL_MARGIN if key.expires else 0
    return Put(REQUEST_INDEX, key, {"stamp": stamp}, stamp, ttl)


async def release_lock(store: Tables, lock: tuple[str, str, str]) -> bool:
    """A lock whose holder has ended is free already. This fails if it is a successor's by now, or has a line."""
    paths, values, ticket = lock
    return await store.swap(ENTITY_LOCK, (paths, values), ticket, None) is Swap.APPLIED
