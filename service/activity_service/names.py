"""The names that callers give to things: values, users, sites, queues and triggers."""

import re
import unicodedata

from activity_service.errors import Invalid, OverLimit, quoted

MAX_NAME_BYTES = 256

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def require_name(text: str, field: str) -> str:
    """The name in Unicode NFC. It can be a segment of a path, which `.` and `..` can't."""
    if text in ("", ".", "..") or _UNPRINTABLE.search(text):
        raise Invalid(f"{field}: {quoted(text)} is not a name. Use text without control characters, and not . or ..")
    name = unicodedata.normalize("NFC", text)
    if len(name.encode()) > MAX_NAME_BYTES:
        raise OverLimit(f"{field}: {quoted(text)} is over {MAX_NAME_BYTES} bytes. Use a shorter name.")
    return name
