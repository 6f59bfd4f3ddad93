"""A request's creation or ending, as the journal tells of it. It is enough to match a query without the request."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Generic, TypeVar

from activity_service.errors import Invalid
from activity_service.followers.followers import skipping
from activity_service.journal.log import Entry
from activity_service.tracking.index.declared import Indexing
from activity_service.tracking.index.definitions import STATE, definition_named
from activity_service.tracking.index.keys import TASK, UNSUCCESSFUL, Keying
from activity_service.tracking.notes import CREATED, KIND, Milestone, read_note
from activity_service.tracking.record import COMPLETE, INITIATED, OUTCOMES, SUCCEEDED
from activity_service.tracking.search.labels import labels_asked, labels_of
from activity_service.tracking.search.query import Query, parse_query
from activity_service.watch.roster import Roster
from activity_service.web.endpoints import parse_parameters

T = TypeVar("T")

TYPES = tuple(f"request.{event}" for event in (CREATED, *OUTCOMES))


@dataclass(frozen=True)
class Event:
    id: str
    stamp: int
    uuid: str
    milestone: Milestone
    keying: Keying

    @property
    def type(self) -> str:
        return f"request.{self.milestone.event}"

    @property
    def state(self) -> int:
        return self.keying.state

    @property
    def created(self) -> int:
        return self.keying.created

    @property
    def queue(self) -> str | None:
        return self.milestone.queue

    @property
    def task_key(self) -> str | None:
        return next(iter(self.keying.texts.get(TASK, ())), None)

    @property
    def outcome(self) -> str | None:
        if self.milestone.event != CREATED:
            return self.milestone.event
        return self.keying.texts.get(UNSUCCESSFUL, (SUCCEEDED,))[0] if self.state == COMPLETE else None

    @cached_property
    def indexing(self) -> Indexing:
        definitions = {name: definition_named(name) for name in self.keying.names}
        return Indexing(definitions, {**self.keying.texts, **self.milestone.typed}, self.keying.texts, (), None, True)


def has_events(entry: Entry) -> bool:
    return entry.kind == KIND and '"milestones"' in entry.note


def events_in(entries: Iterable[Entry]) -> list[Event]:
    events: list[Event] = []
    for entry in filter(has_events, entries):
        with skipping("journal", entry.subject):
            note = read_note(entry.note)
            for at, milestone in enumerate(note.milestones):
                keying = milestone.keying or note.after or _unknown(entry, milestone)
                events.append(Event(f"{entry.write_id}.{at}", entry.stamp, entry.subject, milestone, keying))
    return events


def _unknown(entry: Entry, milestone: Milestone) -> Keying:
    """The first release noted no keys for a request that was deleted in the same swap."""
    state = INITIATED if milestone.event == CREATED else COMPLETE
    return Keying(state, entry.stamp - milestone.duration, 0, (STATE,), {}, {}, None)


@lru_cache(maxsize=2048)
def query_in(text: str) -> Query:
    pairs = parse_parameters(text.removeprefix("?"))
    if paging := [name for name, _ in pairs if name in ("limit", "cursor")]:
        raise Invalid(f"query: it selects requests and lists none, so it takes no {paging[0]}. Leave it out.")
    return parse_query(pairs)


class Matcher(Generic[T]):
    """Finds the queries that an event matches, at no cost for most of those that it doesn't."""

    def __init__(self, wanted: Iterable[tuple[Iterable[str], Query, T]]) -> None:
        """Each has its types of event, its query, and what stands for it."""
        self._queries: list[tuple[Query, T]] = []
        self._filed: Roster[int] = Roster()
        self._types: set[str] = set()
        for types, query, owner in wanted:
            self._types.update(types)
            for label in labels_asked(query):
                for each in types:
                    self._filed.add((each, label), len(self._queries))
            self._queries.append((query, owner))

    def __bool__(self) -> bool:
        return bool(self._queries)

    def matching(self, event: Event) -> list[T]:
        if (kind := event.type) not in self._types:
            return []
        labels: list[Hashable] = [(kind, label) for label in labels_of(event.state, event.keying.texts)]
        near = (self._queries[at] for at in dict.fromkeys(at for label in labels for at in self._filed.under(label)))
        return [owner for query, owner in near if query.matches(event)]
