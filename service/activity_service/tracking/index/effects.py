"""Requests on the ledger's write path."""

from collections.abc import Callable, Sequence
from functools import partial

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
from activity_service.tracking.notes import KIND, Note, milestones_of
from activity_service.tracking.outcomes import Outcomes
from activity_service.tracking.record import CANCELED, MANUAL, Record
from activity_service.tracking.tables import ENTITY_LOCK, REQUEST, REQUEST_INDEX

_TTL_MARGIN = 60  # Seconds by which a key outlives its request, whatever the clocks say.


class Requests(Kind[Record]):
    name = KIND
    table = REQUEST
    item_type = Record

    def __init__(self, runtime: Runtime, catalog: Catalog, hand_over: Callable[[Entity], None]) -> None:
        """`hand_over` starts to give an entity that has become free to the next in its line."""
        self._shards = runtime.store.shards
        self._outcomes = Outcomes(runtime.namespace)
        self._catalog = catalog
        self._hand_over = hand_over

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
        before, after = keying_of(steps[0].before), keying_of(steps[-1].after)
        milestones = tuple(milestone for step in steps for milestone in milestones_of(step, step is steps[-1]))
        note = Note() if before == after and not milestones else Note(before, after, milestones)
        return IndexEffects(self._catalog, self._outcomes, subject, note, stamp, self._shards, self._hand_over)

    def restoring(self, subject: str, step: Step[Record], stamp: int) -> Effects:
        note = Note(keying_of(step.before), keying_of(step.after))
        return IndexEffects(self._catalog, self._outcomes, subject, note, stamp, self._shards, lambda _: None)


class IndexEffects(Effects):
    """New keys go in before the swap and old ones come out after it, so a committed request is always findable."""

    def __init__(
        self,
        catalog: Catalog,
        outcomes: Outcomes,
        uuid: str,
        note: Note,
        stamp: int,
        shards: int,
        hand_over: Callable[[Entity], None],
    ) -> None:
        self._hand_over = hand_over
        self.note = dumps(note)
        self.milestone = bool(note.milestones)
        self._count = partial(outcomes.count, note.milestones)
        self._catalog = catalog
        self._stamp = stamp
        self._keys = partial(expand, uuid, note.before, shards), partial(expand, uuid, note.after, shards)
        self._removed: list[IndexKey] = []
        self.weight = weight_of(note.before) + weight_of(note.after)
        held, still_held = note.before and note.before.lock, note.after and note.after.lock
        self._freed = held if held != still_held else None

    async def ahead(self, store: Tables, entry: Put) -> None:
        old, new = (dict.fromkeys(keys()) for keys in self._keys)
        added, self._removed = [key for key in new if key not in old], [key for key in old if key not in new]
        history = self._catalog.value_days.puts_for(added)
        await store.write([entry, *(put_key(key, self._stamp) for key in added), *history])
        self._catalog.value_days.note_written(history)
        await self._catalog.announce(added)

    async def behind(self, store: Tables) -> None:
        self._count()
        await store.write([Delete(REQUEST_INDEX, key, self._stamp) for key in self._removed])
        if self._freed and not await release_lock(store, self._freed):
            self.is_finished = False  # Should the hand-over be cut off, the journal's reader does it.
            self._hand_over(self._freed[:2])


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
