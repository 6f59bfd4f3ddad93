"""Group commit in which a slow or failing partition costs only the callers that use it."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Hashable, Iterable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

PATIENCE = 0.5
_QUARANTINE = 5.0


class IsolatingGrouper(Generic[Item, Result]):
    """Like `Grouper`, for work that may safely run twice at once.

    A group that fails, or takes longer than `PATIENCE`, gives up its lane, and each of its items runs again alone. An
    item takes the first success, or else its own failure. While an item of a slow group is still running alone, and
    for a while if it fails, later items that share a partition with it join no group.
    """

    def __init__(
        self,
        run: Callable[[list[Item]], Awaitable[Sequence[Result]]],
        partitions_of: Callable[[Item], Iterable[Hashable]],
        lanes: int = 1,
    ) -> None:
        self._run = run
        self._partitions_of = partitions_of
        self._free_lanes = lanes
        self._waiting: list[tuple[Item, asyncio.Future[Result]]] = []
        self._running: set[asyncio.Task[None]] = set()
        self._slow: Counter[Hashable] = Counter()

    def submit(self, item: Item) -> asyncio.Future[Result]:
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        if self._slow and any(partition in self._slow for partition in self._partitions_of(item)):
            self._spawn(self._run_alone(item, future))
            return future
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

    async def _run_group(self, group: list[tuple[Item, asyncio.Future[Result]]]) -> bool:
        """False if it took so long that its lane was handed on."""
        overdue = False

        def hand_on() -> None:
            nonlocal overdue
            overdue = True
            for item, future in group:
                self._quarantine(item, future)
                if len(group) > 1:
                    self._spawn(self._run_alone(item, future))
            self._spawn(self._drain())

        timer = asyncio.get_running_loop().call_later(PATIENCE, hand_on)
        try:
            if len(group) == 1:
                await self._run_alone(*group[0])
            else:
                for (_, future), result in zip(group, await self._run([item for item, _ in group]), strict=True):
                    if not future.done():
                        future.set_result(result)
        except Exception:
            if not overdue:
                for item, future in group:
                    self._spawn(self._run_alone(item, future))
        finally:
            timer.cancel()
        return not overdue

    async def _run_alone(self, item: Item, future: asyncio.Future[Result]) -> None:
        try:
            [result] = await self._run([item])
        except Exception as error:
            if not future.done():
                future.set_exception(error)
        else:
            if not future.done():
                future.set_result(result)

    def _quarantine(self, item: Item, future: asyncio.Future[Result]) -> None:
        partitions = set(self._partitions_of(item))
        self._slow.update(partitions)

        def release() -> None:
            for partition in partitions:
                self._slow[partition] -= 1
                if not self._slow[partition]:
                    del self._slow[partition]

        def ended(_: object) -> None:
            if future.cancelled() or future.exception():
                future.get_loop().call_later(_QUARANTINE, release)
            else:
                release()

        future.add_done_callback(ended)
