"""Which indices a query reads, which slices of them, and in what order its results come."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from activity_service.errors import Invalid, OverLimit
from activity_service.store import Bound, Row
from activity_service.times import CursorTime
from activity_service.tracking.index.definitions import BOUNDS, MAX_PARTS, MEMBERS, STATE, Definition, definition_named
from activity_service.tracking.index.key_text import spell
from activity_service.tracking.index.keys import BUILT_IN, shard_of
from activity_service.tracking.record import OUTCOMES, Record
from activity_service.tracking.search.query import MAX_COMBINATIONS, Query, number_in

_MOST_SLICES = 4 * MAX_COMBINATIONS


class Position(NamedTuple):
    """A place in the results. It has no state in it, so a request keeps its place as it moves from state to state.

    All indices for which the query gives every value are read as one, newest first, with no name and no values here.
    The others follow one by one, each in the order of its keys.
    """

    name: str
    values: tuple[str, ...]
    recency: CursorTime
    uuid: str


@dataclass(frozen=True)
class Slice:
    """The keys of one index that begin with `prefix`."""

    query: Query
    definition: Definition
    prefix: tuple[str, ...]
    exact: bool

    def shards(self, count: int) -> Sequence[int]:
        together = self.exact and self.prefix and self.definition.name not in BUILT_IN
        return [shard_of(self.prefix, count)] if together else range(count)

    def position(self, row: Row) -> Position:
        if self.exact:
            return Position("", (), row["recency"], row["uuid"])
        return Position(self.definition.name, self.definition.values_of(row["key_value"]), row["recency"], row["uuid"])

    def is_behind(self, after: Position | None) -> bool:
        own = ("", ()) if self.exact else (self.definition.name, self.prefix)
        return after is not None and own < (after.name, after.values[: len(self.prefix)])

    def may_match(self, row: Row) -> bool:
        query = self.query
        values = zip(
            self.definition.properties[: len(query.conditions)],
            self.definition.values_of(row["key_value"]),
            strict=False,
        )
        return query.first <= -row["recency"] <= query.last and all(
            query.conditions[name].may_accept(text) for name, text in values
        )

    def bounds(self, state: int, after: Position | None) -> tuple[Bound | None, Bound | None]:
        stem = self.definition.key_value(self.prefix, state)
        if self.exact:
            newest = (
                Bound((stem, after.recency, after.uuid), inclusive=False) if after else Bound((stem, -self.query.last))
            )
            return newest, Bound((stem, -self.query.first))
        low, high = self._text_range()
        start = Bound((stem + low,)) if stem + low else None
        if after and (after.name, after.values[: len(self.prefix)]) == (self.definition.name, self.prefix):
            start = Bound((self.definition.key_value(after.values, state), after.recency, after.uuid), inclusive=False)
        # Every key that begins with "a\0" is less than "a\1".
        beyond = stem + high + "\1" if high is not None else stem and stem[:-1] + "\1"
        return start, Bound((beyond,), inclusive=False) if beyond else None

    def _text_range(self) -> tuple[str, str | None]:
        """Keys sort as text, so bounds narrow the scan only where no number can satisfy them."""
        condition = self.query.conditions.get(self.definition.properties[len(self.prefix)])
        if condition is None or all(number_in(text) is not None for _, text in condition.tightest):
            return "", None
        lows = [text for how, text in condition.tightest if how.startswith("[g")]
        return max(lows, default=""), min(
            (text for how, text in condition.tightest if how.startswith("[l")), default=None
        )


@dataclass(frozen=True)
class Search:
    """One reading of a query, and the indices that serve it."""

    query: Query
    definitions: tuple[Definition, ...]
    warnings: tuple[str, ...] = ()

    def slices(self) -> list[Slice]:
        if built_in := self.query.built_in_keys():
            return [
                Slice(replace(self.query, states=states), definition_named(name), (text,), exact=True)
                for name, text, states in built_in
            ]
        return [
            Slice(self.query, each, prefix, self.query.is_exact_in(each))
            for each in self.definitions
            for prefix in self._prefixes(each)
        ]

    def _prefixes(self, definition: Definition) -> Iterator[tuple[str, ...]]:
        conditions = [self.query.conditions[name] for name in definition.properties[: len(self.query.conditions)]]
        return itertools.product(*itertools.takewhile(bool, (condition.key_texts for condition in conditions)))

    def place_of(self, record: Record) -> Position | None:
        """Where a request's first matching key is. It is returned there and nowhere else."""
        query, indexing = self.query, record.indexing
        own = [each for each in self.definitions if each.name in indexing.definitions]
        if not own or not query.matches(record):
            return None
        if any(map(query.is_exact_in, own)):
            return Position("", (), -record.created, record.uuid)
        least = (
            min(spell(value) for value in indexing.values[name] if query.conditions[name].accepts(value))
            if name in query.conditions
            else min(indexing.texts[name], default="")
            for name in own[0].properties
        )
        return Position(own[0].name, tuple(least), -record.created, record.uuid)


@dataclass(frozen=True)
class Plan:
    query: Query
    definitions: tuple[Definition, ...]
    warnings: tuple[str, ...] = ()
    searches: tuple[Search, ...] = ()

    @property
    def built_in_indices(self) -> set[str]:
        return {name for search in self.searches for name, _, _ in search.query.built_in_keys()}

    @property
    def is_newest_first(self) -> bool:
        return all(each.exact for leg in self.legs() for each in leg)

    def between(self, first: int, last: int) -> "Plan":
        """For the requests that were created in this span."""
        searches = (replace(each, query=replace(each.query, first=first, last=last)) for each in self.searches)
        return replace(self, query=replace(self.query, first=first, last=last), searches=tuple(searches))

    def legs(self) -> Iterator[list[Slice]]:
        """The slices to read, in the order of the results. Those of one leg are read side by side."""
        slices = [each for search in self.searches for each in search.slices()]
        if exact := [each for each in slices if each.exact]:
            yield exact
        for definition in self.definitions:
            own = [each for each in slices if not each.exact and each.definition == definition]
            overlapping = any(each.query is not own[0].query for each in own)
            yield from [own] if overlapping else ([each] for each in own)

    def place_of(self, record: Record) -> Position | None:
        return min(filter(None, (search.place_of(record) for search in self.searches)), default=None)


def plan_for(query: Query, names: Sequence[str], coverage: Mapping[str, int]) -> Plan:
    """`names` are the indices in use, and `coverage` is as the catalog gives it.

    `queue=a&x=1` has two readings: an index on both, or an index on `x` and the record's own queue. If no index
    serves either, the query is refused only where release 1.0, which knew the first reading alone, refused it.
    """
    searches: list[Search] = []
    refusals: dict[int, Invalid] = {}
    for at, reading in enumerate(query.readings):
        try:
            searches.append(_search_for(replace(reading, declared_only=True), names, coverage))
        except Invalid as refusal:
            if refusal.code != "no_index":
                raise
            refusals[at] = refusal
    if served := tuple(search for search in searches if search.definitions):
        definitions = sorted({each for search in served for each in search.definitions}, key=lambda each: each.name)
        return Plan(query, tuple(definitions), _warnings(served, definitions), served)
    if 0 in refusals:
        raise refusals[max(refusals)]
    if refusals:
        wanted = ",".join(query.readings[max(refusals)].conditions)
        return Plan(query, (), (f'No index begins with {wanted}. Add "{wanted}" to data.indices.',))
    return Plan(query, (), searches[-1].warnings)


def _warnings(served: Sequence[Search], read: Sequence[Definition]) -> tuple[str, ...]:
    query = served[-1].query
    if query.outcomes is not None and not query.outcomes and served[0].query.outcomes is not None:
        return (f"outcome: no request has that one. Use {' or '.join(OUTCOMES)}.",)
    were_read = {_not_read(each.name, query) for each in read}
    return tuple(warning for warning in served[-1].warnings if warning not in were_read)


def _not_read(name: str, query: Query) -> str:
    return f"The index {name} was not read: it doesn't begin with {','.join(query.conditions)}."


def _search_for(query: Query, names: Sequence[str], coverage: Mapping[str, int]) -> Search:
    definitions = [definition_named(name) for name in sorted(names)]
    serving = tuple(filter(query.is_served_by, definitions))
    if not query.conditions:
        members = (MEMBERS,) if query.with_members and MEMBERS in names else ()
        return Search(query, tuple(map(definition_named, (*members, STATE))))
    wanted = ",".join(query.conditions)
    unfit = [
        each.name for each in definitions if each not in serving and query.conditions.keys() <= set(each.properties)
    ]
    if unfit and not serving:
        raise Invalid(
            f"No index begins with {wanted}; {_some(unfit)} holds that, but after other parts. "
            f'Name those parts too, or add "{wanted}" to data.indices of the requests to be found.',
            code="no_index",
        )
    if not serving and (hint := _misunderstanding(query)):
        return Search(query, (), (f"No index holds {wanted}. {hint}",))
    if not serving:
        return Search(
            query, (), (f'No index holds {wanted}. To find a request this way, add "{wanted}" to its data.indices.',)
        )
    if len(serving) * math.prod(max(1, len(each.key_texts)) for each in query.conditions.values()) > _MOST_SLICES:
        raise OverLimit(f"The query would read {len(serving)} indices for each combination of its values. Split it.")
    skipped = (name for name in unfit if not _is_covered(query, name, coverage))
    return Search(query, serving, tuple(_not_read(name, query) for name in skipped))


def _is_covered(query: Query, name: str, coverage: Mapping[str, int]) -> bool:
    """Whether all that this index would find is found without it. In a key, empty text may also mean no value."""
    (part, condition), *others = query.conditions.items()
    covered = definition_named(name).properties[coverage.get(name, MAX_PARTS) :]
    return not others and part in covered and not condition.may_accept("")


def _misunderstanding(query: Query) -> str | None:
    if "uuid" in query.conditions:
        return "To read a request by its own uuid, GET /v1/requests/{uuid}."
    if any(name.endswith("]") for name in query.conditions):
        return f"The bounds are {', '.join(BOUNDS)}; for equality, give the path alone."
    return None


def _some(names: list[str]) -> str:
    return f"the index {names[0]}" + (f" (and {len(names) - 1} more)" if len(names) > 1 else "")
