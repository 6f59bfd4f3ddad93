"""A queue's `max_running` and `rate`. `pauses.py` says how a change is ordered against the claims."""

import asyncio

from cachetools import LRUCache
from msgspec import Struct
from msgspec.structs import replace

from activity_service.journal.log import Journal
from activity_service.jsontext import JsonObject
from activity_service.ledger.kinds import Step
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.queues.pauses import NOTICE
from activity_service.queues.tables import LIMITS
from activity_service.runtime import Runtime
from activity_service.store.formats import RELEASE_1_2
from activity_service.times import SECOND

MOST = 1000


class Rate(Struct, frozen=True):
    claims: int
    per: int | float
    """In seconds."""


class Limit(Plain, frozen=True, kw_only=True):
    name: str
    max_running: int | None = None
    rate: Rate | None = None


class _Limits(PlainKind[Limit]):
    name = "limit"
    table = LIMITS
    item_type = Limit

    def action(self, subject: str, step: Step[Limit], verb: str | None) -> tuple[str, str]:
        return "queue.update", subject


class Limits:
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        self.ledger = Ledger(runtime, journal, _Limits())
        self._runtime = runtime
        self._seen: LRUCache[str, tuple[int, Limit | None]] = LRUCache(1000)

    async def admit(self, sent: JsonObject) -> JsonObject:
        """The limits among the fields."""
        fields: JsonObject = {name: sent[name] for name in ("max_running", "rate") if name in sent}
        for name in (name for name, value in fields.items() if value is not None):
            await self._runtime.require_format(RELEASE_1_2, name)
        return fields

    async def change(self, queue: str, sent: JsonObject) -> None:
        """A field that is not sent stays, and None removes it."""
        fields = await self.admit(sent)
        if fields.get("rate"):
            fields["rate"] = Rate(**fields["rate"])

        def rule(found: Limit | None, _: int) -> Limit | None:
            limit = replace(found or Limit(name=queue), **fields)
            return found if limit == found else limit if limit.max_running or limit.rate else None

        if fields:
            await self.ledger.change(queue, rule)
            await asyncio.sleep(NOTICE / SECOND)

    async def of(self, queue: str) -> Limit | None:
        """For a claim that begins now. Under load most need no read."""
        asked, seen = self._runtime.uptime(), self._seen.get(queue)
        if seen is None or asked - seen[0] >= NOTICE // 2:
            seen = self._seen[queue] = asked, await self.ledger.read(queue)
        return seen[1]

    async def names(self) -> list[str]:
        return [row["name"] async for row in self._runtime.store.walk_all(LIMITS) if row["document"]]
