"""Index definitions: comma-separated lists of paths."""

from dataclasses import dataclass
from functools import lru_cache

from activity_service.errors import Invalid, OverLimit, quoted
from activity_service.jsontext import Json, JsonObject
from activity_service.tracking.index.key_text import normal

MAX_DEFINITIONS = 32
MAX_PARTS = 8
MAX_DEFINITION_BYTES = 2048

STATE = "state"
MEMBERS = ",members"
"""It has the members of groups in place of `state`, so that a list can leave them out without reading them."""
LISTS = ("indices", "foreignKeys")
RECORD_FIELDS = ("task_id", "method", "url", "outcome", "queue")
QUERY_OPTIONS = ("limit", "cursor", "in_flight", "created_after", "created_before")
BOUNDS = ("[gte]", "[gt]", "[lte]", "[lt]")

_NEED_PREFIX = frozenset((STATE, *RECORD_FIELDS, *QUERY_OPTIONS))


@dataclass(frozen=True, slots=True)
class Definition:
    name: str
    properties: tuple[str, ...]
    """Its parts, `state` aside."""
    state_at: int | None

    def key_value(self, values: tuple[str, ...], state: int) -> str:
        """The key for these values, or the start of the keys that begin with them."""
        at = self.state_at
        parts = values if at is None or at > len(values) else (*values[:at], str(state), *values[at:])
        return "\0".join((*parts, ""))

    def values_of(self, key_value: str) -> tuple[str, ...]:
        return tuple(part for at, part in enumerate(key_value.split("\0")[:-1]) if at != self.state_at)


def property_of(part: str) -> str:
    """The one name of a part: `data.` is dropped wherever it changes nothing."""
    path = part.removeprefix("data.")
    return part if path in _NEED_PREFIX or path.startswith("data.") else path


def path_of(name: str) -> str:
    return name.removeprefix("data.")


def is_reserved(name: str) -> bool:
    """The service's own indices begin with a comma, as no caller's can."""
    return name.startswith(",")


@lru_cache(maxsize=2048)
def definition_named(name: str) -> Definition:
    """A definition from the name under which it is stored."""
    parts = [STATE] if name == MEMBERS else [name] if is_reserved(name) else name.split(",")
    properties = tuple(property_of(part) for part in parts if part != STATE)
    return Definition(name, properties, parts.index(STATE) if STATE in parts else None)


@lru_cache(maxsize=2048)
def parse_definition(text: str, field: str) -> Definition:
    if len(text.encode()) > MAX_DEFINITION_BYTES:
        raise OverLimit(f"{field}: {quoted(text)} is over {MAX_DEFINITION_BYTES:,} bytes. Use shorter paths.")
    parts = [normal(part.strip()) for part in text.split(",")]
    if len(parts) > MAX_PARTS:
        raise OverLimit(f"{field}: {quoted(text)} has {len(parts)} parts, and the limit is {MAX_PARTS}. Drop some.")
    name = ",".join(parts)
    if fault := _fault_in(name):
        raise Invalid(f"{field}: {quoted(text)} {fault}.")
    return definition_named(name)


@lru_cache(maxsize=2048)
def _fault_in(name: str) -> str | None:
    parts = name.split(",")
    return next(filter(None, (_fault_of(part, parts) for part in parts)), None)


def _fault_of(part: str, parts: list[str]) -> str | None:
    if not path_of(part):
        return 'has an empty part. Write paths with commas between them, such as "entity.type,entity.name"'
    if "\0" in part or part.endswith(BOUNDS):
        return f"has the part {quoted(part)}, which no query could name. Rename the property"
    if part in QUERY_OPTIONS:
        return f"has the part {quoted(part)}, which is also a query option. Write it as data.{part}"
    if sum(property_of(other) == property_of(part) for other in parts) > 1:
        return f"names {quoted(part)} twice. Name it once"
    return None


def texts_in(declared: Json, list_name: str) -> list[str]:
    texts = [] if declared is None else [declared] if isinstance(declared, str) else declared
    if not isinstance(texts, list) or not set(map(type, texts)) <= {str}:
        raise Invalid(f'data.{list_name}: must be a list of strings, such as ["entity.type,entity.name"].')
    return texts


def declared_in(data: JsonObject, list_name: str) -> list[Definition]:
    found: dict[str, Definition] = {}
    for text in dict.fromkeys(texts_in(data.get(list_name), list_name)):
        definition = parse_definition(text, f"data.{list_name}")
        found[definition.name] = definition
        check_count(found)
    return list(found.values())


def check_count(definitions: dict[str, Definition]) -> None:
    if len(definitions) - (STATE in definitions) > MAX_DEFINITIONS:
        raise OverLimit(
            f"data.indices and data.foreignKeys: a request may have {MAX_DEFINITIONS} index definitions, "
            "and this one would have more. Drop some."
        )
