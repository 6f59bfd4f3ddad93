"""Requests on the ledger's write path."""

from collections.abc import Callable, Sequence

from activity_service.errors import NotFound
from activity_service.jsontext import dumps
from activity_service.ledger.kinds import Effects, Kind, Step
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rebuild import Rebuild
from activity_service.runtime import Runtime
from activity_service.store import Delete, Put, Swap, Tables
from activity_service.times import SECOND
from activity_service.tracking import rules
from activity_service.tracking.index.catalog import Catalog
from activity_service.tracking.index.declared import Entity
from activity_service.tracking.index.keys import IndexKey, expand, keying_of, keys_of, weight_of
from activity_service.tracking.notes import KIND, Note, note_of
from activity_service.tracking.outcomes import Outcomes
from activity_service.tracking.parents import Parents
from activity_service.tracking.record import CANCELED, MANUAL, Record
from activity_service.tracking.tables import ENTITY_LOCK, REQUEST, REQUEST_INDEX

_TTL_MARGIN = 60  # Seconds by which a key outlives its request, whatever the clocks say.


class Requests(Kind[Record]):
    name = KIND
    table = REQUEST
    item_type = Record

    parents: Parents

    def __init__(self, runtime: Runtime, catalog: Catalog, hand_over: Callable[[Entity], None]) -> None:
        """`hand_over` starts to give an entity that has become free to the next in its line."""
        self.shards = runtime.store.shards
        self.outcomes = Outcomes(runtime.namespace)
        self.catalog = catalog
        self.hand_over = hand_over

    def revise(self, item: Record, version: int, now: int, by: str | None) -> Record:
        return rules.revise(item, version, now, by)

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
        self._removed: list[IndexKey] = []

    async def ahead(self, store: Tables, entry: Put) -> None:
        kind, note, stamp = self._kind, self._note, self._stamp
        old, new = (dict.fromkeys(expand(self._uuid, keying, kind.shards)) for keying in (note.before, note.after))
        added, self._removed = [key for key in new if key not in old], [key for key in old if key not in new]
        history, write_id = kind.catalog.value_days.puts_for(added), str(entry.key[-1])
        in_groups = [
            put for event in note.members for put in kind.parents.puts_ahead(self._uuid, event, write_id, stamp)
        ]
        await store.write([entry, *(put_key(key, stamp) for key in added), *history, *in_groups])
        kind.catalog.value_days.note_written(history)
        await kind.catalog.announce(added)
        for event in note.members:
            if event.joins:
                await kind.parents.confirm_open(event.group)

    async def behind(self, store: Tables) -> None:
        note = self._note
        self._kind.outcomes.count(note.milestones)
        await store.write([Delete(REQUEST_INDEX, key, self._stamp) for key in self._removed])
        held, still_held = note.before and note.before.lock, note.after and note.after.lock
        if held and held != still_held and not await release_lock(store, held):
            self.is_finished = False  # Should the hand-over be cut off, the journal's reader does it.
            if self._hands_over:
                self._kind.hand_over(held[:2])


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
