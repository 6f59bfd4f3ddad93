"""W3C Trace Context, as a call's headers bring it."""

import re
from collections.abc import Sequence

from msgspec import Struct

_LENGTH = 55
_TRACEPARENT = re.compile(
    r"(?!ff)(?P<version>[0-9a-f]{2})(?P<ids>-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2})(?P<more>-.*)?"
)
_TRACESTATE = re.compile(r"[!-~][\t -~]{0,511}")


class Trace(Struct, frozen=True, omit_defaults=True):
    """A storage format. Its fields are the headers that pass it on."""

    traceparent: str
    tracestate: str | None = None

    def __post_init__(self) -> None:
        is_whole = len(self.traceparent) == _LENGTH and _TRACEPARENT.fullmatch(self.traceparent)
        if not (is_whole and _TRACESTATE.fullmatch(self.tracestate or "-")):
            raise ValueError("it is not a trace")

    @property
    def headers(self) -> dict[str, str]:
        return {"traceparent": self.traceparent} | ({"tracestate": self.tracestate} if self.tracestate else {})


def trace_in(parents: Sequence[str], states: Sequence[str]) -> Trace | None:
    """What is not valid is ignored, as the standard asks. A later version is read as far as version 00 goes."""
    found = _TRACEPARENT.fullmatch(parents[0].strip()) if len(parents) == 1 else None
    if found is None or (found["version"] == "00" and found["more"]):
        return None
    state = ",".join(filter(None, map(str.strip, states)))
    return Trace("00" + found["ids"], state if _TRACESTATE.fullmatch(state) else None)
