"""Takes credentials out of the call that is tracked, before anything is stored."""

import re
from collections.abc import Iterable

from activity_service.jsontext import JsonObject

REDACTED = "REDACTED"

# The URL is not validated, so this errs toward hiding: the password runs to the last @ before the path.
_PASSWORD = re.compile(r"^(?!mailto:)(\s*(?:[\w+.:-]*//)?[^:/?#\[]*:)(?!\d*/|\d+\?)(?:[^/]*|[^@]*)@")


class Redactor:
    def __init__(self, header_names: Iterable[str]) -> None:
        self._names = frozenset(map(_folded, header_names))

    def __call__(self, sent: JsonObject) -> JsonObject:
        clean = dict(sent)
        if headers := sent.get("headers"):
            clean["headers"] = {
                name: REDACTED if _folded(name) in self._names else value for name, value in headers.items()
            }
        if "@" in (url := sent.get("url") or ""):
            clean["url"] = _PASSWORD.sub(rf"\1{REDACTED}@", url)
        return clean


def _folded(name: str) -> str:
    return name.strip().lower().replace("_", "-")
