"""Group commit: what arrives while earlier work is under way goes together."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Generic, TypeVar

from activity_service.errors import Unavailable
from activity_service.store.base import Rejected

Item = TypeVar("Item")
Result = TypeVar("Result")


Member = tuple[Item, asyncio.Future[Result]]


class Grouper(Generic[Item, Result]):
    """Runs up to `lanes` groups at once. An item that finds a free lane waits for nothing.

    A group that one of its items may have spoiled is run again item by item, so a failed run must be safe to repeat.
    """

    def __init__(self, run: Callable[[list[Item]], Awaitable[Sequence[Result]]], lanes: int = 1) -> None:
        self._run = run
        self._free_lanes = lanes
        self._waiting: list[Member[Item, Result]] = []
        self._running: set[asyncio.Task[None]] = set()

    def submit(self, item: Item) -> asyncio.Future[Result]:
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((item, future))
        if len(self._waiting) == 1 and self._free_lanes:
            self._free_lanes -= 1
            self._spawn(self._drain())
        return future

    async def finish(self) -> None:
        while self._running:
            await asyncio.wait(self._running)

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._running.discard)

    async def _drain(self) -> None:
        while self._waiting:
            group, self._waiting = self._waiting, []
            if not await self._run_group(group):
                return
        self._free_lanes += 1

    async def _run_group(self, group: list[Member[Item, Result]]) -> bool:
        """False if its lane was handed to another task meanwhile."""
        try:
            await self._answer(group)
        except Exception as error:
            if len(group) > 1 and not _is_outage(error):
                await asyncio.gather(*map(self._run_alone, group))
            else:
                _fail(group, error)
        return True

    async def _run_alone(self, member: Member[Item, Result]) -> None:
        try:
            await self._answer([member])
        except Exception as error:
            _fail([member], error)

    async def _answer(self, group: list[Member[Item, Result]]) -> None:
        for (_, future), result in zip(group, await self._run([item for item, _ in group]), strict=True):
            if not future.done():
                future.set_result(result)


def _fail(group: list[Member[Item, Result]], error: Exception) -> None:
    for _, future in group:
        if not future.done():
            future.set_exception(error)


def _is_outage(error: Exception) -> bool:
    return isinstance(error, Unavailable) and not isinstance(error, Rejected)
