"""An export of a live store reads each item at another moment, so several may seem to hold one entity or email."""

from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from typing import Any

from msgspec.structs import replace

from activity_service.ledger.ledger import Ledger
from activity_service.tracking import attempts, rules
from activity_service.tracking.index.declared import Entity
from activity_service.tracking.record import Record
from activity_service.users.users import User, folded


async def in_line_order(
    ledger_of: Callable[[str], Ledger[Record]], records: AsyncIterator[tuple[str, Record]]
) -> AsyncIterator[tuple[str, Record]]:
    """Holders and waiters are held back and read again, from the end of each line to its front.

    If one holds its entity when it is read, those before it have ended, and are read as that.
    """
    lines: dict[tuple[str, Entity], list[tuple[int, str]]] = defaultdict(list)
    async for namespace, record in records:
        if entity := _entity_wanted(record):
            lines[namespace, entity].append((record.blocked.place if record.blocked else -1, record.uuid))
        else:
            yield namespace, record
    for (namespace, _), line in lines.items():
        for _, uuid in sorted(line, reverse=True):
            if again := (await ledger_of(namespace).head(uuid)).item:
                yield namespace, again


class Rivals:
    """Settles the rivalries within one namespace of a file. It is shown every item first, and then asked about each."""

    def __init__(self) -> None:
        self._lines: dict[Entity, list[tuple[int, str, bool]]] = defaultdict(list)
        self._emails: dict[str, tuple[int, str]] = {}
        self._places: dict[str, int] = {}

    def note(self, item: Any) -> None:
        if isinstance(item, Record) and (entity := _entity_wanted(item)):
            self._lines[entity].append((item.born, item.uuid, item.blocked is None))
        elif isinstance(item, User) and (email := folded(item.email)):
            self._emails[email] = max(self._emails.get(email, (0, "")), (item.updated, item.id))

    def settled(self, item: Any) -> Any:
        """Where an entity has several holders, the first to arrive holds it, and the rest wait in order of arrival.

        An email belongs to the user who was written last.
        """
        if isinstance(item, User) and item.email and self._emails[folded(item.email)][1] != item.id:
            return replace(item, email=None, ticket=None)
        if isinstance(item, Record) and (entity := _entity_wanted(item)):
            line = self._lines.pop(entity, [])
            if sum(holds for _, _, holds in line) > 1:
                self._places |= {uuid: place for place, (_, uuid, _) in enumerate(sorted(line))}
            if (place := self._places.get(item.uuid)) is not None and (place or item.blocked):
                return _waiting(item, place)
        return item


def _entity_wanted(record: Record) -> Entity | None:
    return record.indexing.entity if record.in_flight else None


def _waiting(record: Record, place: int) -> Record:
    if record.blocked:
        return replace(record, blocked=replace(record.blocked, place=place))
    work = record.work
    if work and work.lease:  # The attempt would run out while it waits.
        work = replace(attempts.take_back(work), lease=None)
    return rules.block(replace(record, ticket=None, work=work), place)
