"""Changes to one record wait in its process, and not in Paxos. All that are waiting are folded into one swap."""

import asyncio
import enum
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

from activity_service.actors import Actor
from activity_service.errors import Unavailable
from activity_service.jsontext import MAX_BYTES
from activity_service.ledger.heads import Head
from activity_service.ledger.kinds import Step
from activity_service.memory.budgets import LIGHT_BYTES, Account
from activity_service.runtime import Runtime

T = TypeVar("T")

Rule = Callable[[T | None, int], T | None]
"""From an item and the time to the next item. It returns the same object for no change, and raises to refuse."""

_MOST_IN_A_FOLD = 64
_FOLDED_BYTES = MAX_BYTES // 2


class Basis(enum.Enum):
    ANY = enum.auto()


@dataclass(slots=True)
class Change(Generic[T]):
    rule: Rule[T]
    basis: str | Literal[Basis.ANY] | None
    """The write id that the row must have."""

    is_overdue: Callable[[], bool]
    result: asyncio.Future[Step[T]]
    actor: Actor | None

    def answer(self, answer: Step[T] | Exception) -> None:
        if self.result.done():
            return
        if isinstance(answer, Exception):
            self.result.set_exception(answer)
        else:
            self.result.set_result(answer)


class Fold(Generic[T]):
    """The changes that wait for one record."""

    def __init__(self, runtime: Runtime) -> None:
        self.changes: list[Change[T]] = []
        self.room = Account(runtime.budgets.keys)
        """For the effects. It is kept from one attempt to the next, so that a retry doesn't lose its place."""

        self._runtime = runtime

    async def run(
        self, guess: Head[T] | None, attempt: Callable[[list[Change[T]], Head[T] | None], Awaitable[Head[T] | None]]
    ) -> Head[T] | None:
        """Attempt until every change is answered. `attempt` takes and returns the row, or None if that is not known."""
        lost = 0
        with self.room:
            while self._are_waiting():
                taken = self.changes[:_MOST_IN_A_FOLD]
                try:
                    if lost > 1:
                        await self._runtime.pause(lost)
                    guess = await attempt(taken, guess)
                except Exception as error:
                    guess = None
                    for change in taken:
                        change.answer(error)
                lost = 0 if guess else lost + 1
                if guess and self._are_waiting():
                    self.room.resize(0)
                    await self._runtime.pause(1)  # Without a gap, a busy instance would starve the others.
        return guess

    async def portion(self, head: Head[T], taken: list[Change[T]]) -> list[Change[T]]:
        """Each rule may go through the whole item. So a large one takes few changes at once, and waits its turn."""
        if head.size <= LIGHT_BYTES:
            return taken
        await self._runtime.budgets.pace(head.size)
        return taken[: max(1, _FOLDED_BYTES // head.size)]

    def _are_waiting(self) -> bool:
        for change in self.changes:
            if change.is_overdue():
                change.answer(Unavailable("The write found no turn in time, and was not applied. Try again."))
        self.changes = [change for change in self.changes if not change.result.done()]
        return bool(self.changes)
