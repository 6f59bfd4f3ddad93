"""Which format an export needs. It takes the oldest that holds it, so that a release never drops what it can't read.

A kind or a field that is not listed here needs the latest. So a new one needs no change here until the next release.
"""

import msgspec

from activity_service.transfer.envelope import VERSION

_Fields = dict[str, "_Fields | int | None"]
"""An object's fields, each with its own if it has a fixed set of them, or holds a list of such objects.

A number stands for a list of arrays, and says how many members of each are read.
"""


def _fields(names: str = "", **parts: _Fields | int) -> _Fields:
    return {**dict.fromkeys(names.split()), **parts}


def _joined(old: _Fields, added: _Fields) -> _Fields:
    return old | {
        name: _joined(known, part) if isinstance(known := old.get(name), dict) and isinstance(part, dict) else part
        for name, part in added.items()
    }


_PLAIN = "version updated ttl "
_CALL = "uuid state task_id method url headers body display_message progress data outcome result exclusive activity "
_ERROR, _DETAILS = _fields("code message"), _fields("details")
_BOUNDARY = _fields("stamp earliest before")

_FORMAT_1 = _fields(
    request=_fields(
        _CALL + "version created updated started finished deadline ttl ticket trigger digest",
        error=_ERROR,
        work=_fields("queue ready not_before max_attempts attempt lease secrets", last_error=_ERROR),
        history=5,
    ),
    user=_fields(_PLAIN + "id email first_name last_name private ticket"),
    value=_fields(_PLAIN + "name value"),
    trigger=_fields(
        _PLAIN + "name enabled schedule due hook",
        request=_fields(_CALL + "timeout ttl queue max_attempts secrets", error=_ERROR),
    ),
    site=_fields(_PLAIN + "id public"),
    template=_fields(_PLAIN + "type format template"),
    reader=_fields("source reader stamp"),
    control=_fields("feed site app stamp"),
    post=_fields("id status", post=_fields("user type site app data ref")),
    entry=_fields("feed", entry=_fields("post user type summaries site app")),
    statistic=_fields("queue step start", counts=_fields("created succeeded failed canceled duration")),
    share=_fields("minute shard counts"),
    gap=_fields("since shard until"),
)

_ADDED_IN_2 = _fields(
    request=_fields(
        "waits retry_of",
        error=_DETAILS,
        blocked=_fields("place state"),
        work=_fields(
            "had_secrets priority allowance",
            last_error=_DETAILS,
            attempts=_fields("number started worker ended end error"),
        ),
    ),
    trigger=_fields("timezone waits", request=_fields("priority", error=_DETAILS)),
    site=_fields("members_only"),
    pause=_fields(_PLAIN + "name"),
    webhook=_fields(
        _PLAIN + "name id url notify events query enabled base_url created secret old_secret old_secret_expires",
        subscriptions=_fields("events query", start=_BOUNDARY, end=_BOUNDARY),
    ),
    delivery=_fields(
        "webhook id type stamp status attempts due last_status last_error",
        request=_fields("uuid created started finished outcome error"),
    ),
    monitor=_fields(_PLAIN + "name due id query schedule timezone lead grace tick status last_run owed"),
    run=_fields("monitor created uuid"),
)

_OLDER = {1: _FORMAT_1, 2: _joined(_FORMAT_1, _ADDED_IN_2)}

_parts = msgspec.json.Decoder(dict[str, msgspec.Raw] | list[msgspec.Raw] | None).decode
_arrays = msgspec.json.Decoder(list[list[object]]).decode


def version_for(kind: str, item: bytes | msgspec.Raw) -> int:
    """`item` is its JSON, which leaves out the fields that have their default."""
    return next((version for version, kinds in _OLDER.items() if kind in kinds and _fits(item, kinds[kind])), VERSION)


def is_new(kind: str) -> bool:
    """Whether only the latest format has it."""
    return kind not in _OLDER[VERSION - 1]


def _fits(text: bytes | msgspec.Raw, fields: _Fields | int | None) -> bool:
    if fields is None:
        return True
    if isinstance(fields, int):
        return all(member is None for array in _arrays(text) for member in array[fields:])
    parts = _parts(text) or []
    if isinstance(parts, list):
        return all(_fits(each, fields) for each in parts)
    return all(name in fields and _fits(value, fields[name]) for name, value in parts.items())
