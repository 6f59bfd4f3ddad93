"""Records that a PUT replaces whole, and that may expire."""

from typing import TypeVar

from msgspec import Struct
from msgspec.structs import replace

from activity_service.ledger.kinds import Kind
from activity_service.times import SECOND


class Plain(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The field names of this and of its subclasses are a storage format: add to them, but never rename one."""

    version: int = 0
    updated: int = 0
    ttl: int = 0

    @property
    def expires(self) -> int | None:
        return self.updated + self.ttl * SECOND if self.ttl else None


P = TypeVar("P", bound=Plain)


class PlainKind(Kind[P]):
    def revise(self, item: P, version: int, now: int, by: str | None) -> P:
        return replace(item, version=version, updated=now)

    def expires(self, item: P) -> int | None:
        return item.expires
