"""The row that holds the latest version of a record."""

from dataclasses import dataclass
from typing import Generic, Self, TypeVar

T = TypeVar("T")

_REACH = 50


@dataclass(frozen=True, slots=True)
class Lineage:
    """The latest write ids, oldest first, for whoever must learn afterwards whether a swap applied.

    Milestones are the writes that followers count. They are listed apart, so that no run of updates pushes them out.
    """

    recent: tuple[str, ...] = ()
    milestones: tuple[str, ...] = ()

    @classmethod
    def parse(cls, text: str) -> Self:
        recent, _, milestones = text.partition(";")
        return cls(tuple(recent.split()), tuple(milestones.split()))

    def __str__(self) -> str:
        return f"{' '.join(self.recent)};{' '.join(self.milestones)}"

    def __contains__(self, write_id: str) -> bool:
        return write_id in self.recent or write_id in self.milestones

    def after(self, write_id: str, *, milestone: bool) -> "Lineage":
        milestones = (*self.milestones, write_id)[-_REACH:] if milestone else self.milestones
        return Lineage((*self.recent, write_id)[-_REACH:], milestones)

    def reaches(self, write_id: str | None) -> bool:
        """Does it list every write since that one?"""
        return len(self.recent) < _REACH or write_id in self.recent


@dataclass(frozen=True, slots=True)
class Head(Generic[T]):
    """Without a write id there is no row. With one but without an item, it is a tombstone."""

    write_id: str | None = None
    stamp: int = 0
    version: int = 0
    lineage: Lineage = Lineage()
    item: T | None = None
    size: int = 0
