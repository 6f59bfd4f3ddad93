"""An export of a live store reads each item at another moment, so several may seem to hold one entity or email."""

from collections import defaultdict
from typing import Any

from msgspec.structs import replace

from activity_service.tracking import attempts, rules
from activity_service.tracking.index.declared import Entity
from activity_service.tracking.record import ENTITY, Record
from activity_service.users.users import User, folded


class Rivals:
    """Settles the rivalries within one namespace of a file. It is shown every item first, and then asked about each."""

    def __init__(self) -> None:
        self._lines: dict[Entity, list[tuple[int, str, bool]]] = defaultdict(list)
        self._emails: dict[str, tuple[int, str]] = {}
        self._places: dict[str, int] = {}

    def note(self, item: Any) -> None:
        if isinstance(item, Record) and (entity := _entity_wanted(item)):
            self._lines[entity].append((item.born, item.uuid, item.blocked_by != ENTITY))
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
            if (place := self._places.get(item.uuid)) is not None and (place or item.blocked_by == ENTITY):
                return _waiting(item, place)
        return item


def _entity_wanted(record: Record) -> Entity | None:
    return record.indexing.entity if record.in_flight else None


def _waiting(record: Record, place: int) -> Record:
    work = record.work
    if work and work.lease:  # The attempt would run out while it waits.
        work = replace(attempts.take_back(work), lease=None)
    return rules.block(replace(record, ticket=None, work=work), place)
