"""Pausing a queue, for all instances at once.

A claim and a pause are swaps of different rows, so time orders them. A claim counts only if its queue was seen to be
open at most `NOTICE` before the work was taken, or afterwards. A pause is acknowledged `NOTICE` after its commit.
"""

import asyncio

from cachetools import LRUCache

from activity_service.journal.log import Journal
from activity_service.ledger.kinds import Step
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.queues.tables import PAUSE
from activity_service.runtime import Runtime
from activity_service.times import SECOND

NOTICE = SECOND // 5


class Pause(Plain, frozen=True, kw_only=True):
    name: str


class _Pauses(PlainKind[Pause]):
    name = "pause"
    table = PAUSE
    item_type = Pause

    def action(self, subject: str, step: Step[Pause], verb: str | None) -> tuple[str, str]:
        return "queue.pause" if step.after else "queue.resume", subject


class Pauses:
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        self.ledger = Ledger(runtime, journal, _Pauses())
        self._runtime = runtime
        self._seen_open: LRUCache[str, int] = LRUCache(1000)

    async def set(self, queue: str, paused: bool) -> None:
        await self.ledger.change(queue, lambda found, _: (found or Pause(name=queue)) if paused else None)
        if paused:
            await asyncio.sleep(NOTICE / SECOND)

    async def is_paused(self, queue: str) -> bool:
        asked = self._runtime.uptime()
        if await self.ledger.read(queue):
            return True
        self._seen_open[queue] = max(asked, self._seen_open.get(queue, asked))
        return False

    async def may_take(self, queue: str) -> bool:
        """Ask before taking work. Under load most calls need no read."""
        return self._was_open_within(queue, NOTICE // 2) or not await self.is_paused(queue)

    async def may_keep(self, queue: str) -> bool:
        """Ask once the work is taken."""
        return self._was_open_within(queue, NOTICE) or not await self.is_paused(queue)

    async def names(self) -> list[str]:
        return [row["name"] async for row in self._runtime.store.walk_all(PAUSE) if row["document"]]

    def _was_open_within(self, queue: str, span: int) -> bool:
        return queue in self._seen_open and self._runtime.uptime() - self._seen_open[queue] < span
