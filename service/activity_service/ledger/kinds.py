"""What a feature tells the ledger about its records."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from activity_service.errors import NotFound, quoted
from activity_service.store import Delete, Mutation, Put, Table, Tables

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

    has_sequel = False
    """`finish` does work that a follower must take over after a crash. So the entry is confirmed only afterwards."""

    def puts(self, entry: Put) -> list[Put]:
        """What must be stored once the swap has applied. It does no harm if the swap is lost."""
        return [entry]

    def deletes(self) -> list[Delete]:
        """What is left over once it has. If these are not made, a follower makes them from the note."""
        return []

    async def ahead(self, store: Tables, entry: Put) -> None:
        await store.write(self.puts(entry))

    async def behind(self, store: Tables) -> None:
        await store.write(self.deletes())

    async def all_at_once(self, entry: Put) -> list[Mutation] | None:
        """For a transaction, in place of `ahead` and `behind`. None if something must be read between the steps."""
        return [*self.puts(entry), *self.deletes()]

    async def finish(self, store: Tables) -> bool:
        """After the commit. False leaves the entry unconfirmed, and so to a follower."""
        return True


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
