"""Records that callers read, change and delete by name."""

from collections.abc import Callable
from typing import Generic, TypeVar

from activity_service.journal.log import Journal
from activity_service.ledger.kinds import Kind
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.preconditions import ANY_VERSION, Precondition, Versioned
from activity_service.runtime import Runtime

V = TypeVar("V", bound=Versioned)


class Named(Generic[V]):
    """A record that isn't there is 404, and one that fails the caller's precondition is 412."""

    def __init__(self, runtime: Runtime, journal: Journal, kind: Kind[V]) -> None:
        self.ledger = Ledger(runtime, journal, kind)
        self._runtime = runtime

    async def read(self, name: str) -> V:
        return self._present(name, await self.ledger.read(name))

    async def save(
        self, name: str, rule: Callable[[V | None, int], V], expected: Precondition = ANY_VERSION, *, dry: bool = False
    ) -> tuple[V | None, V]:
        """Make or replace it. Returns it as it was, and as it is or, if `dry`, as it would be."""

        def checked(found: "V | None", now: int) -> "V":
            expected.check(found.version if found else None)
            return rule(found, now)

        if dry:
            found = await self.ledger.read(name)
            return found, checked(found, self._runtime.clock())
        step = await self.ledger.change(name, checked)
        return step.before, self._present(name, step.after)

    async def change(self, name: str, rule: Callable[[V, int], V], expected: Precondition = ANY_VERSION) -> V:
        step = await self.ledger.change(name, lambda found, now: rule(self._expected(name, found, expected), now))
        return self._present(name, step.after)

    async def delete(self, name: str, expected: Precondition = ANY_VERSION) -> None:
        await self.ledger.change(name, lambda found, _: expected.check(self._present(name, found).version))

    def _expected(self, name: str, item: V | None, expected: Precondition) -> V:
        expected.check((item := self._present(name, item)).version)
        return item

    def _present(self, name: str, item: V | None) -> V:
        if item is None:
            raise self.ledger.kind.missing(name)
        return item
