"""What a request's `data` asks to be found by."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from activity_service.errors import Invalid, OverLimit, quoted
from activity_service.jsontext import Json, JsonObject, encode
from activity_service.tracking.ids import read_uuid
from activity_service.tracking.index.definitions import (
    MEMBERS,
    STATE,
    Definition,
    check_count,
    declared_in,
    definition_named,
    parse_definition,
    path_of,
)
from activity_service.tracking.index.key_text import Scalar, flatten, spell

MAX_KEYS = 1000
MAX_VALUE_BYTES = 2048
_MOST_TEXTS = 10 * MAX_KEYS
RELATED, TRIGGERED = ",related", ",trigger"

Entity = tuple[str, str]
"""Its sorted paths, and their values."""


@dataclass(frozen=True, slots=True)
class Indexing:
    definitions: dict[str, Definition]
    """The indices in which the request has keys."""
    values: dict[str, Sequence[Scalar]]
    """The distinct values of each property that is part of a key, or of the entity."""
    texts: dict[str, tuple[str, ...]]
    """The same, as key text."""
    warnings: tuple[str, ...]
    entity: Entity | None
    is_steady: bool
    """None of its parts is one that the service sets by itself."""
    shared: Entity | None = None
    """The paths and values for which it takes one of several slots."""


def index(
    data: JsonObject,
    fields: Mapping[str, str | None],
    exclusive: str | None,
    trigger: str | None = None,
    retry_of: str | None = None,
    per: str | None = None,
    is_member: bool = False,
) -> Indexing:
    """The record's own `fields` stand in for data properties that are absent. Refuses what can't be keyed."""
    foreign = declared_in(data, "foreignKeys")
    declared = {each.name: each for each in (*declared_in(data, "indices"), *foreign, definition_named(STATE))}
    check_count(declared)
    entity = parse_definition(exclusive, "exclusive").properties if exclusive else ()

    shared = parse_definition(per, "concurrency.per").properties if per else ()
    properties = dict.fromkeys((*(name for each in declared.values() for name in each.properties), *entity, *shared))
    found = flatten(data, map(path_of, properties))
    values: dict[str, Sequence[Scalar]] = {}
    for name in properties:
        field = fields.get(name)
        values[name] = _distinct(name, found[path_of(name)] or ([] if field is None else [field]))
    warnings = tuple(warning for each in declared.values() for warning in _warnings(each, values))

    keyed = {name: each for name, each in declared.items() if name == STATE or values[each.properties[0]]}
    used = {*(name for each in keyed.values() for name in each.properties), *entity, *shared}
    # An index that begins with `outcome` gets its keys at the deadline, when nothing can be refused any more.
    used.update(name for each in declared.values() if each.properties[:1] == ("outcome",) for name in each.properties)
    values = {name: each for name, each in values.items() if name in used}
    texts = _texts(values)
    _check_key_count(declared, texts)
    for name, own in ((RELATED, _related(foreign, texts, retry_of)), (TRIGGERED, (trigger,) if trigger else ())):
        if own:
            keyed[name], values[name], texts[name] = definition_named(name), own, own
    steady = properties.keys().isdisjoint(("outcome", "lastUpdated"))
    if is_member:
        keyed[MEMBERS] = definition_named(MEMBERS)
        del keyed[STATE]
    held = _entity("exclusive", entity, texts), _entity("concurrency.per", shared, texts)
    return Indexing(keyed, values, texts, warnings, held[0], steady, held[1])


def _distinct(name: str, values: Sequence[Json]) -> Sequence[Scalar]:
    """Refuses what can't be keyed. Values are told apart by their JSON, for Python's `1`, `1.0` and `True` are one."""
    if len(values) > 1:
        values = list(dict(zip(map(encode, values), values, strict=True)).values())
    for value in values:
        if type(value) is not float and not (type(value) is int and value.bit_length() <= 64):
            _check_value(name, value)
    if len(values) > MAX_KEYS:
        texts = set()
        for value in values:
            texts.add(spell(value))
            if len(texts) > MAX_KEYS:
                raise _too_many_keys(f"{quoted(name)} has more than {MAX_KEYS:,} values")
    return values


def _check_value(name: str, value: Json) -> None:
    if isinstance(value, dict):
        example = quoted(f"{name}.{next(iter(value), 'id')}")
        raise Invalid(f"data: {quoted(name)} is indexed, but holds an object. Index a path inside it, as in {example}.")
    text = spell(value)
    if "\0" in text:
        raise Invalid(
            f"data: {quoted(name)} is indexed, but its text has a NUL, which ends a key's part. Remove the NUL."
        )
    if len(text.encode()) > MAX_VALUE_BYTES:
        raise OverLimit(
            f"data: {quoted(name)} is indexed, but is over {MAX_VALUE_BYTES:,} bytes. Index a shorter value."
        )


def _texts(values: Mapping[str, Sequence[Scalar]]) -> dict[str, tuple[str, ...]]:
    """Keys number at least about as many as their parts' values, so far too many values are refused early."""
    texts, count = {}, 0
    for name, each in values.items():
        texts[name] = tuple(dict.fromkeys(map(spell, each)))
        if (count := count + len(texts[name])) > _MOST_TEXTS:
            raise _too_many_keys(f"The indexed properties have more than {_MOST_TEXTS:,} values")
    return texts


def _check_key_count(declared: dict[str, Definition], texts: dict[str, tuple[str, ...]]) -> None:
    def width(name: str) -> int:
        return len(texts.get(name, ())) or (name == "outcome")  # The service must be able to give it one at a deadline.

    count = sum(
        width(each.properties[0]) * math.prod(max(1, width(name)) for name in each.properties[1:])
        for each in declared.values()
        if each.properties
    )
    if count > MAX_KEYS:
        raise _too_many_keys(f"data.indices and data.foreignKeys make {count:,} keys")


def _too_many_keys(cause: str) -> OverLimit:
    return OverLimit(
        f"{cause}, and a request may have {MAX_KEYS:,} keys. Arrays multiply them: index fewer or shorter ones."
    )


def _warnings(definition: Definition, values: Mapping[str, Sequence[Scalar]]) -> list[str]:
    missing = [name for name in definition.properties if not values[name]]
    if missing and missing[0] == definition.properties[0]:
        return [f"The index {definition.name} has no key until its first part, {missing[0]}, has a value."]
    return [
        f"{name} has no value, so in {definition.name} only the parts before it find this request." for name in missing
    ]


def _related(foreign: list[Definition], texts: dict[str, tuple[str, ...]], retry_of: str | None) -> tuple[str, ...]:
    properties = dict.fromkeys(
        name for each in foreign if each.properties and texts.get(each.properties[0]) for name in each.properties
    )
    uuids = (read_uuid(text) for name in properties for text in texts[name])
    return tuple(dict.fromkeys(filter(None, (*uuids, retry_of))))


def _entity(field: str, properties: tuple[str, ...], texts: dict[str, tuple[str, ...]]) -> Entity | None:
    if not properties:
        return None
    for name in properties:
        if len(texts[name]) != 1:
            raise Invalid(f"{field}: {quoted(name)} has {len(texts[name])} values in data. Give it exactly one.")
    paths = sorted(properties)
    return ",".join(paths), "".join(texts[name][0] + "\0" for name in paths)
