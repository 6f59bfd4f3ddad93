"""What one process may spend on its callers: bytes of memory, and turns on its event loop."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import Self, TypeVar

T = TypeVar("T")

MIB = 1024 * 1024
LIGHT_BYTES = 32 * 1024
"""Work on fewer bytes than this is not worth counting."""

_STALLED_AFTER = 2.0
_REVIEW_EVERY = 0.25
_GAP = 0.002


class Budget:
    """Bytes that accounts share, first come first served. While it is short, accounts that have stalled are evicted."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self._evictable: dict[Account, Callable[[], object]] = {}
        self._waiting: deque[tuple[Account, int, asyncio.Future[None]]] = deque()
        self._reviewing = False

    @asynccontextmanager
    async def reserve(self, size: int) -> AsyncIterator[None]:
        with Account(self) as account:
            await account.take(size)
            yield

    def cover(self, size: int) -> AbstractAsyncContextManager[None]:
        """Reserve it, unless it is light. So small work never waits behind large."""
        return self.reserve(size) if size > LIGHT_BYTES else nullcontext()

    @asynccontextmanager
    async def hold(self, read: Callable[[], Awaitable[T]], size_of: Callable[[T], int]) -> AsyncIterator[T]:
        """For a read whose size is known only once it arrives. Reserving for the worst case would make every other
        read wait for a slow one. So it is charged on arrival. If there is no room, it is dropped and read again later.
        """
        with Account(self) as account:
            found = await read()
            if (size := size_of(found)) > LIGHT_BYTES and not account.try_take(size):
                del found
                await account.take(size)
                found = await read()
            yield found

    def _fits(self, size: int) -> bool:
        """What is larger than the whole budget goes alone."""
        return self.used + size <= self.limit or not self.used

    def _grant(self) -> None:
        while self._waiting:
            account, size, granted = self._waiting[0]
            if not granted.done():
                if not self._fits(size):
                    return
                account.resize(account.size + size)
                granted.set_result(None)
            self._waiting.popleft()

    def _is_short(self) -> bool:
        return bool(self._waiting) or self.used > self.limit

    def _review_soon(self) -> None:
        if self._is_short() and not self._reviewing:
            self._reviewing = True
            asyncio.get_running_loop().call_later(_REVIEW_EVERY, self._review)

    def _review(self) -> None:
        self._grant()
        stalled = asyncio.get_running_loop().time() - _STALLED_AFTER
        for account, evict in sorted(self._evictable.items(), key=lambda each: -each[0].size):
            if account.moved < stalled and self._is_short():
                evict()
                account.resize(0)
                self._grant()
        self._reviewing = False
        self._review_soon()


class Account:
    """One holder's part of a budget. `evict` makes the holder let go, and is for one that waits on a client."""

    def __init__(self, budget: Budget, evict: Callable[[], object] | None = None) -> None:
        self.size = 0
        self.moved = 0.0
        self._budget = budget
        self._evict = evict

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.resize(0)

    def try_take(self, size: int) -> bool:
        if self._budget._waiting or not self._budget._fits(size):
            return False
        self.resize(self.size + size)
        return True

    async def take(self, size: int) -> None:
        """Whoever waits here must hold nothing else of this budget, or two could wait for each other."""
        if not self.try_take(size):
            granted: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self._budget._waiting.append((self, size, granted))
            self._budget._review_soon()
            await granted

    async def cover(self, size: int) -> bool:
        """Hold `size` bytes, unless that is light. False if it had to wait, so that what was planned may be stale."""
        if size <= max(self.size, LIGHT_BYTES) or self.try_take(size - self.size):
            return True
        self.resize(0)
        await self.take(size)
        return False

    def resize(self, size: int) -> None:
        """For bytes that exist already, so it may overdraw the budget."""
        budget, before = self._budget, self.size
        if size == before:
            return
        self.size = size
        budget.used += size - before
        if not size:
            budget._evictable.pop(self, None)
        elif self._evict and not before:
            budget._evictable[self] = self._evict
            self.progress()
        if size > before:
            budget._review_soon()
        elif budget._waiting:
            # Not at once: a page that gives up its reservation is about to be charged as a reply.
            asyncio.get_running_loop().call_soon(budget._grant)

    def progress(self, grace: float = 0) -> None:
        """It has not stalled, and won't count as stalled for `grace` seconds more."""
        self.moved = asyncio.get_running_loop().time() + grace


class Budgets:
    """Each stage has a budget of its own, so that no stage waits for bytes that an earlier one holds."""

    def __init__(self, total: int) -> None:
        self.headers = Budget(total // 16)
        self.bodies = Budget(total // 8)
        self.parsed = Budget(total * 3 // 16)
        self.keys = Budget(total // 16)
        self.scans = Budget(total // 32)
        self.notes = Budget(total // 32)
        self.rows = Budget(total // 8)
        self.replies = Budget(total * 3 // 16)
        self.outboxes = Budget(total // 8)
        self.frames = Budget(total // 16)
        self._turn = asyncio.Lock()

    async def pace(self, size: int) -> None:
        """Call it before working through `size` bytes. Heavy steps take turns, and all else runs between them."""
        if size > LIGHT_BYTES:
            async with self._turn:
                await asyncio.sleep(_GAP)
