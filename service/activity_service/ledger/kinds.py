"""What a feature tells the ledger about its records."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from activity_service.errors import NotFound, quoted
from activity_service.store import Put, Table, Tables

T = TypeVar("T")


class Step(NamedTuple, Generic[T]):
    """One change. None stands for a record that is absent, deleted or expired."""

    before: T | None
    after: T | None

    @property
    def changed(self) -> bool:
        return self.after is not self.before


class Effects:
    """What goes with one swap. As it stands, that is the journal entry and nothing else."""

    note = ""
    audit = ""
    milestone = False
    weight = 0
    """About how many bytes `ahead` and `behind` take while they run."""

    is_finished = True
    """If `behind` leaves this false, the entry is not confirmed, and so a follower settles it."""

    async def ahead(self, store: Tables, entry: Put) -> None:
        await store.write([entry])

    async def behind(self, store: Tables) -> None:
        """Clean up after the commit. If this fails, a follower does it from the note."""


class Kind(ABC, Generic[T]):
    name: str
    table: Table
    item_type: type[T]
    is_audited = False

    @abstractmethod
    def revise(self, item: T, version: int, now: int, by: str | None) -> T:
        """The item as it is stored under a new version."""

    @abstractmethod
    def expires(self, item: T) -> int | None: ...

    def missing(self, subject: str) -> NotFound:
        return NotFound(f"There is no {self.name} {quoted(subject)}. It was never put, or is deleted or expired.")

    def action(self, subject: str, step: Step[T], verb: str | None) -> tuple[str, str] | None:
        """What the audit calls a caller's change, and its subject there."""
        verb = verb or ("create" if step.before is None else "delete" if step.after is None else "update")
        return (f"{self.name}.{verb}", subject) if self.is_audited else None

    def audited_in(self, namespace: str, subject: str) -> str:
        return namespace

    def advance(self, item: T, now: int) -> T:
        """What the passing of time alone has made of an item. Whoever meets such a change commits it."""
        return item

    def worth_keeping(self, item: T) -> bool:
        """Is it likely to change again soon, so that a copy in memory will save a read?"""
        return True

    def effects(self, subject: str, steps: Sequence[Step[T]], stamp: int) -> Effects:
        return Effects()

    def restoring(self, subject: str, step: Step[T], stamp: int) -> Effects:
        """For an item that comes from an export, and so is no news."""
        return self.effects(subject, [step], stamp)
