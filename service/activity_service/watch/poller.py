"""Polls for a few watchers. That is cheaper than reading the journal, which costs as much as the cluster writes."""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from activity_service.errors import Unavailable
from activity_service.runtime import Runtime, next_tick
from activity_service.watch.tail import TICK, Tail

_MOST_POLLERS = 6  # Each namespace has its own.


class Poller:
    """It polls for the first `most` names that are watched. For any more, it keeps the tail running."""

    def __init__(self, runtime: Runtime, tail: Tail, most: int, poll: Callable[[list[str]], Awaitable[None]]) -> None:
        self.polled = Counter[str]()
        self._runtime = runtime
        self._tail = tail
        self._most = most
        self._poll = poll
        self._running = False

    @contextmanager
    def following(self, name: str) -> Iterator[None]:
        is_full = len(self.polled) >= self._most or (not self._running and self._tail.pollers >= _MOST_POLLERS)
        if name not in self.polled and is_full:
            with self._tail.watched():
                yield
            return
        self.polled[name] += 1
        if not self._running:
            self._running = True
            self._tail.pollers += 1
            self._runtime.tasks.spawn(self._keep_polling())
        try:
            yield
        finally:
            self.polled -= Counter([name])

    async def _keep_polling(self) -> None:
        try:
            while self.polled:
                await next_tick(TICK)
                with suppress(Unavailable):
                    await self._poll(list(self.polled))
        finally:
            self._running = False
            self._tail.pollers -= 1
