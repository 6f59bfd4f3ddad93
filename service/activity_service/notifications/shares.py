"""How many of its deliveries each webhook may send at once."""

import asyncio
from collections.abc import Callable

from cachetools import LRUCache

from activity_service.fairness import Fairness
from activity_service.memory.budgets import MIB
from activity_service.notifications.deliveries import Result
from activity_service.notifications.webhooks import MAX_WEBHOOKS, Webhook
from activity_service.runtime import Runtime
from activity_service.times import micros

SHARE = 16
"""The most senders that one webhook has in a process."""
_SENDER_BYTES = 128 * 1024  # A body, and a connection's buffers.
_OVERLOADED = (429, 502, 504)
_LONGEST_REST = 300


class _Pool:
    def __init__(self, runtime: Runtime) -> None:
        self.size = runtime.settings.memory_budget * MIB // 8 // _SENDER_BYTES
        self.lent = 0
        self.fairness = Fairness()


class SenderShares:
    """A webhook's first sender is its own, so it never waits for another webhook. It borrows the rest from a pool."""

    def __init__(self, runtime: Runtime) -> None:
        self.lent = 0
        self._pool = runtime.shared(_Pool)
        self._runtime = runtime
        self._shares: LRUCache[tuple[str, str | None], SenderShare] = LRUCache(2 * MAX_WEBHOOKS)

    def of(self, hook: Webhook) -> "SenderShare":
        if (key := (hook.id, hook.url)) not in self._shares:
            self._shares[key] = SenderShare(self._runtime, self)
        return self._shares[key]

    def may_lend(self, *, answers: bool) -> bool:
        """Receivers that hang would keep the whole pool, so half of it is only for those that answer."""
        size = self._pool.size if answers else self._pool.size // 2
        return self.lent < self._pool.fairness.share_of(self._runtime.namespace, size) and self._pool.lent < size

    def lend(self, count: int) -> None:
        self.lent += count
        self._pool.lent += count


class SenderShare:
    def __init__(self, runtime: Runtime, shares: SenderShares) -> None:
        self.is_rested: Callable[[], bool] = lambda: True
        self._runtime = runtime
        self._shares = shares
        self._sending = 0
        self._most = SHARE
        self._answers = False
        self._turn = asyncio.Lock()
        self._freed = asyncio.Event()

    async def take(self) -> bool:
        """Wait for a sender. False if the receiver has asked for a rest."""
        async with self._turn:
            while self.is_rested():
                may_borrow = self._shares.may_lend(answers=self._answers) and self._sending < self._most
                if may_borrow or not self._sending:
                    self._shares.lend(bool(self._sending))
                    self._sending += 1
                    return True
                self._freed.clear()
                await self._freed.wait()
        return False

    def give_back(self) -> None:
        self._sending -= 1
        self._shares.lend(-bool(self._sending))
        self._freed.set()

    def heed(self, result: Result) -> None:
        """An overloaded receiver gets a rest, and then one sender. Each success adds one."""
        self._answers = result.status is not None
        if result.status in _OVERLOADED or result.retry_after > 0:
            rest = result.retry_after if result.retry_after > 0 else min(self._runtime.settings.retry_pauses() or [1])
            self.is_rested, self._most = self._runtime.countdown(micros(min(rest, _LONGEST_REST))), 1
        elif not result.error:
            self._most = min(SHARE, self._most + 1)
