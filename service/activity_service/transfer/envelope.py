"""The export's format: a header, a line for each item, and an end that counts them. Later releases must read it."""

from msgspec import Raw, Struct

FORMAT, VERSION = "activity-service", 2
"""The latest version. `formats.py` says when an export is in an older one."""


class Header(Struct, frozen=True):
    format: str
    version: int


class Envelope(Struct, frozen=True, forbid_unknown_fields=True):
    kind: str
    item: Raw


END = "end"


class End(Struct, frozen=True):
    items: int
