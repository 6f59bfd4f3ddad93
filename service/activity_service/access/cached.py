"""What namespaces, keys and roles have in common: there are few, and each call looks one up in memory."""

from collections.abc import Callable
from typing import TypeVar

from activity_service.errors import Conflict, OverLimit
from activity_service.journal.log import Journal
from activity_service.ledger.kinds import Kind
from activity_service.ledger.named import Named
from activity_service.ledger.plain import Plain
from activity_service.ledger.preconditions import Precondition
from activity_service.ledger.registry import Registry
from activity_service.runtime import Runtime
from activity_service.store.formats import RELEASE_1_2
from activity_service.times import SECOND

MOST = 1000
TRUSTED_FOR = 3 * SECOND


class NamedRecord(Plain, frozen=True, kw_only=True):
    name: str


E = TypeVar("E", bound=NamedRecord)
T = TypeVar("T")


class Cached(Named[E]):
    def __init__(self, runtime: Runtime, journal: Journal, kind: Kind[E]) -> None:
        super().__init__(runtime, journal, kind)
        self._registry = Registry(runtime, self.ledger, self._arranged)

    def _arranged(self, items: list[E]) -> dict[str, E]:
        """By what a call looks them up."""
        return {item.name: item for item in items}

    async def find(self, look: Callable[[dict[str, E]], T]) -> T:
        """What `look` finds may be `TRUSTED_FOR` out of date. If it finds nothing, it is shown the latest."""
        return look(await self.recent()) or look(await self._registry.current(paced=True))

    async def recent(self) -> dict[str, E]:
        return await self._registry.recent(TRUSTED_FOR)

    async def all(self) -> list[E]:
        by_name = {item.name: item for item in (await self._registry.current()).values()}
        return [by_name[name] for name in sorted(by_name)]

    async def put(self, name: str, rule: Callable[[E | None, int], E], expected: Precondition) -> tuple[E, bool]:
        """The record as stored, and whether this call made it."""
        await self.admit(name)
        before, after = await self.save(name, rule, expected)
        return after, before is None

    async def admit(self, name: str) -> None:
        noun = self.ledger.kind.name
        if not self._runtime.has_keys:
            raise Conflict(
                f"The service is open to all, so a {noun} would protect nothing. Set ACTIVITY_API_KEYS first.",
                code="no_root_key",
            )
        await self._runtime.require_format(RELEASE_1_2, noun)
        if len(names := {item.name for item in await self.all()}) >= MOST and name not in names:
            raise OverLimit(f"There are {MOST:,} {noun}s, which is the limit.")
