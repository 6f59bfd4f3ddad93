"""A request's uuid, in any of its spellings."""

import re

from activity_service.errors import Invalid, quoted

_GROUPS = "-?".join(f"([0-9a-f]{{{length}}})" for length in (8, 4, 4, 4, 12))
_UUID = re.compile(rf"(?:urn:uuid:)?{_GROUPS}")

UUID_FORM = "is not a uuid. Send 32 hexadecimal digits, with or without hyphens or braces"


def read_uuid(text: str) -> str | None:
    """The usual spelling, in lower case with hyphens. None if it is no uuid."""
    bare = text[1:-1] if text[:1] + text[-1:] == "{}" else text
    match = _UUID.fullmatch(bare.lower()) if len(bare) < 50 else None
    return "-".join(match.groups()) if match else None


def require_uuid(text: str) -> str:
    if uuid := read_uuid(text):
        return uuid
    raise Invalid(f"uuid: {quoted(text)} {UUID_FORM}.")
