"""A query: how it is read from parameters, and whether a request matches it."""

import itertools
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, Protocol

from activity_service.errors import Invalid, OverLimit, quoted
from activity_service.times import EARLIEST, LATEST, parse_time
from activity_service.tracking.index.declared import MAX_VALUE_BYTES, Indexing
from activity_service.tracking.index.definitions import BOUNDS, MAX_PARTS, MEMBERS, STATE, Definition, property_of
from activity_service.tracking.index.key_text import Scalar, normal, number, spell, task_text
from activity_service.tracking.index.keys import QUEUED, TASK, UNSUCCESSFUL, queued_text
from activity_service.tracking.record import COMPLETE, IN_PROGRESS, INITIATED, OUTCOMES, STATES, SUCCEEDED

MAX_COMBINATIONS = 256
OWN_FIELDS = ("outcome", "queue", "task_id")
WITH_MEMBERS = ",members"
"""An option's name. The comma keeps it from being a path that someone's data has."""

_NUMBER = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][-+]?\d{1,3})?", re.ASCII)
_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = dict(
    zip(BOUNDS, (operator.ge, operator.gt, operator.le, operator.lt), strict=True)
)


def number_in(text: str) -> Decimal | None:
    return Decimal(text) if _NUMBER.fullmatch(text) else None


@dataclass(frozen=True)
class Condition:
    """What one of a property's values must satisfy."""

    texts: frozenset[str] = frozenset()
    """Any of these, if there are some."""
    numbers: frozenset[str] = frozenset()
    """The numbers that those texts spell, as key text."""
    bounds: frozenset[tuple[str, str]] = frozenset()
    """All of these."""

    def accepts(self, value: Scalar) -> bool:
        if isinstance(value, bool):
            return not self.bounds and spell(value) in self.texts
        if isinstance(value, str):
            return self._accepts_text(normal(value))
        return self._accepts_number(spell(value), number(value))

    def may_accept(self, key_text: str) -> bool:
        """A key doesn't say whether its value was text or a number."""
        value = number_in(key_text)
        return self._accepts_text(key_text) or (value is not None and self._accepts_number(key_text, value))

    def _accepts_text(self, text: str) -> bool:
        return (not self.texts or text in self.texts) and all(_COMPARISONS[how](text, to) for how, to in self.tightest)

    def _accepts_number(self, text: str, value: Decimal) -> bool:
        return (not self.texts or text in self.numbers) and all(
            (limit := number_in(to)) is not None and _COMPARISONS[how](value, limit) for how, to in self.tightest
        )

    @cached_property
    def tightest(self) -> set[tuple[str, str]]:
        """A few bounds that say as much as all of them, to text and to numbers."""
        kept = set()
        for how in BOUNDS:
            pick = max if how.startswith("[g") else min
            limits = [to for each, to in self.bounds if each == how]
            numbers = [to for to in limits if _NUMBER.fullmatch(to)]
            if words := [to for to in limits if not _NUMBER.fullmatch(to)]:
                kept.add((how, pick(words)))
            if numbers:
                kept |= {(how, pick(numbers)), (how, pick(numbers, key=Decimal))}
        return kept

    @property
    def key_texts(self) -> list[str]:
        return sorted(self.texts | self.numbers)


class Findable(Protocol):
    """What a query asks of a request."""

    @property
    def state(self) -> int: ...

    @property
    def created(self) -> int: ...

    @property
    def outcome(self) -> str | None: ...

    @property
    def queue(self) -> str | None: ...

    @property
    def task_key(self) -> str | None: ...
    @property
    def indexing(self) -> Indexing: ...


@dataclass(frozen=True)
class Query:
    conditions: Mapping[str, Condition]
    states: tuple[int, ...] = STATES
    first: int = EARLIEST
    last: int = LATEST
    """The earliest and the latest time of creation that match."""
    outcomes: frozenset[str] | None = None
    queues: frozenset[str] | None = None
    tasks: frozenset[str] | None = None
    """What the record's own fields must be, in one of a query's `readings`."""
    declared_only: bool = False
    """`OWN_FIELDS` are properties like any other, which only a declared index finds."""
    with_members: bool = True

    @cached_property
    def readings(self) -> tuple["Query", ...]:
        """Each of `OWN_FIELDS` may name a part of an index, or the record's own field. All readings count."""
        named = [name for name in OWN_FIELDS if (each := self.conditions.get(name)) and not each.bounds]
        choices = (own for count in range(len(named)) for own in itertools.combinations(named, count + 1))
        return (self,) if self.declared_only else (self, *map(self._reading, choices))

    def _reading(self, own: tuple[str, ...]) -> "Query":
        reading = replace(self, conditions={name: each for name, each in self.conditions.items() if name not in own})
        if "queue" in own:
            reading = replace(reading, queues=self.conditions["queue"].texts)
        if "task_id" in own:
            reading = replace(reading, tasks=frozenset(map(task_text, self.conditions["task_id"].texts)))
        if "outcome" in own:
            outcomes = self.conditions["outcome"].texts.intersection(OUTCOMES)
            states = (COMPLETE,) if outcomes and COMPLETE in self.states else ()
            reading = replace(reading, outcomes=outcomes, states=states)
        return replace(reading, declared_only=True)

    def built_in_keys(self) -> list[tuple[str, str, tuple[int, ...]]]:
        """For a reading that a built-in index serves: that index, each text to look under, and in which states."""
        if self.conditions:
            return []
        if self.tasks is not None:
            states = tuple(dict.fromkeys(state if state == COMPLETE else INITIATED for state in self.states))
            return [(TASK, task, states) for task in sorted(self.tasks)]
        if self.queues is None:
            rare = self.outcomes is not None and SUCCEEDED not in self.outcomes
            return [(UNSUCCESSFUL, outcome, self.states) for outcome in sorted(self.outcomes or ())] if rare else []
        return [
            (QUEUED, queued_text(queue, outcome), states)
            for queue in sorted(self.queues)
            for outcome in (sorted(self.outcomes) if self.outcomes is not None else (None, *OUTCOMES))
            if (states := tuple(state for state in self.states if (state == COMPLETE) == bool(outcome)))
        ]

    def described(self) -> dict[str, object]:
        """Its conditions as JSON, the same however they were spelled."""
        return {name: (each.key_texts, sorted(each.bounds)) for name, each in self.conditions.items()}

    def is_served_by(self, definition: Definition) -> bool:
        if not self.conditions:
            return definition.name in (STATE, MEMBERS)
        return self.conditions.keys() == set(definition.properties[: len(self.conditions)])

    def is_exact_in(self, definition: Definition) -> bool:
        return len(definition.properties) == len(self.conditions) and all(
            each.texts for each in self.conditions.values()
        )

    def matches(self, record: Findable) -> bool:
        return any(reading._holds_for(record) for reading in self.readings)

    def _holds_for(self, record: Findable) -> bool:
        if record.state not in self.states or not self.first <= record.created <= self.last:
            return False
        own = ((record.outcome, self.outcomes), (record.queue, self.queues), (record.task_key, self.tasks))
        if any(wanted is not None and value not in wanted for value, wanted in own):
            return False
        indexing = record.indexing
        if MEMBERS in indexing.definitions and not self.with_members:
            return False
        return any(map(self.is_served_by, indexing.definitions.values())) and all(
            any(map(condition.accepts, indexing.values[name])) for name, condition in self.conditions.items()
        )


def equal_to(name: str, text: str) -> Query:
    return Query({name: Condition(frozenset([text]))})


def parse_query(parameters: Iterable[tuple[str, str]]) -> Query:
    names = STATE, "in_flight", "created_after", "created_before", WITH_MEMBERS
    options: dict[str, list[str]] = {name: [] for name in names}
    texts: dict[str, set[str]] = {}
    bounds: dict[str, set[tuple[str, str]]] = {}
    for parameter, value in parameters:
        if parameter in options:
            options[parameter].append(value)
            continue
        how = next((how for how in BOUNDS if parameter.endswith(how)), "")
        name = _property(parameter.removesuffix(how), options)
        texts.setdefault(name, set())
        if how:
            bounds.setdefault(name, set()).add((how, _value(parameter, value)))
        else:
            texts[name].add(_value(parameter, value))
    _check_size(texts, bounds)
    return Query(
        {name: _condition(texts[name], bounds.get(name, set())) for name in sorted(texts)},
        _states(options[STATE], options["in_flight"]),
        max((_time("created_after", text) + 1 for text in options["created_after"]), default=EARLIEST),
        min((_time("created_before", text) - 1 for text in options["created_before"]), default=LATEST),
        with_members=_all_true(WITH_MEMBERS, options[WITH_MEMBERS]),
    )


def _property(name: str, options: Iterable[str]) -> str:
    if name in (*options, "limit", "cursor"):
        raise Invalid(
            f"{name}: it is a query option, and can't be used like this. For the data property, write data.{name}."
        )
    if not name or "," in name or "\0" in name:
        raise Invalid(f"The parameter {quoted(name)} is not a path. Give each property as PATH=VALUE.")
    return property_of(normal(name))


def _value(parameter: str, value: str) -> str:
    text = normal(value)
    if "\0" in text:
        raise Invalid(f"{quoted(parameter)}: the value has a NUL, as no indexed value does. Remove it.")
    if len(text.encode()) > MAX_VALUE_BYTES:
        raise OverLimit(f"{quoted(parameter)}: the value is over {MAX_VALUE_BYTES:,} bytes, as no indexed value is.")
    return text


def _condition(texts: set[str], bounds: set[tuple[str, str]]) -> Condition:
    numbers = (spell(value) for value in map(number_in, texts) if value is not None)
    return Condition(frozenset(texts), frozenset(numbers), frozenset(bounds))


def _check_size(texts: dict[str, set[str]], bounds: dict[str, set[tuple[str, str]]]) -> None:
    if len(texts) > MAX_PARTS:
        raise OverLimit(
            f"The query names {len(texts)} properties, and an index has at most {MAX_PARTS} parts. Name fewer."
        )
    if len(bounds) > 1:
        raise Invalid(f"The query bounds {' and '.join(map(quoted, bounds))}. Bound only the last part that it names.")
    if (count := math.prod(max(1, len(values)) for values in texts.values())) > MAX_COMBINATIONS:
        raise OverLimit(
            f"The parameters make {count:,} combinations, and the limit is {MAX_COMBINATIONS}. Split the query."
        )


def _states(named: list[str], in_flight: list[str]) -> tuple[int, ...]:
    by_state = {str(state): (state,) for state in STATES}
    by_flight = {"true": (INITIATED, IN_PROGRESS), "false": (COMPLETE,)}
    states = set(STATES)
    for option, texts, meanings in ((STATE, named, by_state), ("in_flight", in_flight, by_flight)):
        if unknown := [text for text in texts if text.lower() not in meanings]:
            raise Invalid(f"{option}: {quoted(unknown[0])} is not known. Use {' or '.join(meanings)}.")
        if texts:
            states &= {state for text in texts for state in meanings[text.lower()]}
    return tuple(sorted(states))


def _all_true(option: str, texts: list[str]) -> bool:
    if unknown := [text for text in texts if text.lower() not in ("true", "false")]:
        raise Invalid(f"{option}: {quoted(unknown[0])} is not known. Use true or false.")
    return all(text.lower() == "true" for text in texts)


def _time(option: str, text: str) -> int:
    try:
        return parse_time(text)
    except ValueError as fault:
        raise Invalid(f"{option}: {quoted(text)} {fault}.") from None
