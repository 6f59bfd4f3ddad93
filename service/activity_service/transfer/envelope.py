"""The export's format: a header, a line for each item, and an end that counts them. Later releases must read it."""

from msgspec import Raw, Struct

from activity_service.store.formats import RELEASE_1_2
from activity_service.store.namespaced import DEFAULT

FORMAT, VERSION = "activity-service", 3
"""The latest version. `formats.py` says when an export is in an older one."""

WITH_NAMESPACES = 3
STORE_FORMATS = {3: RELEASE_1_2}
"""The format that a store must have to take a version. Any store takes those that are not listed."""


class Header(Struct, frozen=True):
    format: str
    version: int


class Envelope(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    kind: str
    namespace: str = DEFAULT
    item: Raw


END = "end"


class End(Struct, frozen=True):
    items: int
