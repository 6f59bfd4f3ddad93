"""Whether a request matches, by all that it holds and with no index."""

from collections.abc import Iterator

from activity_service.errors import Invalid, OverLimit
from activity_service.jsontext import Json
from activity_service.names import normal
from activity_service.tracking.index.definitions import RECORD_FIELDS, path_of
from activity_service.tracking.index.key_text import flatten, spell
from activity_service.tracking.record import Record
from activity_service.tracking.search.query import OWN_FIELDS, Query

MAX_WORDS = 16


def words_in(text: str) -> list[str]:
    words = list(dict.fromkeys(_folded(text).split()))
    if not words:
        raise Invalid("text: it has no words. Send some, or leave it out.")
    if len(words) > MAX_WORDS:
        raise OverLimit(f"text: it has {len(words)} words, and the limit is {MAX_WORDS}. Send fewer.")
    return words


def matches(query: Query, words: list[str], record: Record) -> bool:
    """The query's states and times are left to the walk."""
    data = record.data
    found = flatten(data, map(path_of, query.conditions))
    for name, condition in query.conditions.items():
        values = [value for value in found[path_of(name)] if not isinstance(value, dict)]
        if name in OWN_FIELDS or (name in RECORD_FIELDS and not values):
            values += [] if (own := getattr(record, name)) is None else [own]
        if not any(map(condition.accepts, values)):
            return False
    text = _folded("\n".join(_texts([record.display_message, record.error, record.url, data]))) if words else ""
    return all(word in text for word in words)


def _texts(values: list[Json]) -> Iterator[str]:
    for value in values:
        if isinstance(value, dict):
            values += value.values()
        elif isinstance(value, list):
            values += value
        elif value is not None:
            yield value if isinstance(value, str) else spell(value)


def _folded(text: str) -> str:
    return normal(text).casefold()
