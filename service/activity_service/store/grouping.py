"""Group commit: what arrives while earlier work is under way goes together."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from activity_service.errors import Unavailable
from activity_service.store.base import Rejected

Item = TypeVar("Item")
Result = TypeVar("Result")


class Grouper(Generic[Item, Result]):
    """Runs up to `lanes` groups at once. An item that finds a free lane waits for nothing.

    A group that one of its items may have spoiled is run again item by item, so a failed run must be safe to repeat.
    """

    def __init__(self, run: Callable[[list[Item]], Awaitable[Sequence[Result]]], lanes: int = 1) -> None:
        self._run = run
        self._lanes = lanes
        self._waiting: list[tuple[Item, asyncio.Future[Result]]] = []
        self._running: set[asyncio.Task[None]] = set()
        self._busy = 0

    def submit(self, item: Item) -> asyncio.Future[Result]:
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((item, future))
        if len(self._waiting) == 1 and self._busy < self._lanes:
            self._busy += 1
            task = asyncio.create_task(self._drain())
            self._running.add(task)
            task.add_done_callback(self._running.discard)
        return future

    async def finish(self) -> None:
        await asyncio.gather(*self._running)

    async def _drain(self) -> None:
        try:
            while self._waiting:
                group, self._waiting = self._waiting, []
                await self._run_group(group)
        finally:
            self._busy -= 1

    async def _run_group(self, group: list[tuple[Item, asyncio.Future[Result]]]) -> None:
        try:
            results = await self._run([item for item, _ in group])
        except Exception as error:
            if len(group) > 1 and not _is_outage(error):
                await asyncio.gather(*(self._run_group([member]) for member in group))
                return
            for _, future in group:
                if not future.done():
                    future.set_exception(error)
        else:
            for (_, future), result in zip(group, results, strict=True):
                if not future.done():
                    future.set_result(result)


def _is_outage(error: Exception) -> bool:
    return isinstance(error, Unavailable) and not isinstance(error, Rejected)
