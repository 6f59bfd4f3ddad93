"""What each caller is shown of a request."""

from collections.abc import Sequence

from msgspec import Raw

from activity_service.jsontext import Json, JsonObject, decode
from activity_service.tracking.api.shapes import show
from activity_service.tracking.record import Record
from activity_service.web.endpoints import Call

AUTHORS = ("created_by", "ended_by")


def show_to(call: Call, record: Record) -> JsonObject:
    shown = show(record, call.clock(), upgraded=call.upgraded)
    return for_token(shown, call.caller.token.fields) if call.caller.token else shown


def for_token(shown: JsonObject, fields: Sequence[str] | None) -> JsonObject:
    shown = {name: value for name, value in shown.items() if name not in AUTHORS}
    return shown if fields is None else _only(shown, ("uuid", "version", *fields))


def _only(members: JsonObject, paths: Sequence[str]) -> JsonObject:
    """As in an index, a path leads through arrays, and through names that have a dot in them."""
    kept = {}
    for name, value in members.items():
        if any(f"{name}.".startswith(f"{path}.") for path in paths):
            kept[name] = value
        elif inner := [path[len(name) + 1 :] for path in paths if path.startswith(f"{name}.")]:
            kept[name] = _within(decode(value) if isinstance(value, Raw) else value, inner)
    return kept


def _within(value: Json, paths: Sequence[str]) -> Json:
    if isinstance(value, list | tuple):
        return [_within(each, paths) for each in value if isinstance(each, dict | list)]
    return _only(value, paths) if isinstance(value, dict) else None
