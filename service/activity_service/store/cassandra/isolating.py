"""Group commit in which a slow or failing partition costs only the callers that use it."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable, Hashable, Iterable, Sequence

from activity_service.store.grouping import Grouper, Item, Member, Result

PATIENCE = 0.5
_QUARANTINE = 5.0


class IsolatingGrouper(Grouper[Item, Result]):
    """For work that may safely run twice at once.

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
        super().__init__(run, lanes)
        self._partitions_of = partitions_of
        self._slow: Counter[Hashable] = Counter()

    def submit(self, item: Item) -> asyncio.Future[Result]:
        if not (self._slow and any(partition in self._slow for partition in self._partitions_of(item))):
            return super().submit(item)
        future: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._spawn(self._run_alone((item, future)))
        return future

    async def _run_group(self, group: list[Member[Item, Result]]) -> bool:
        overdue = False

        def hand_on() -> None:
            nonlocal overdue
            overdue = True
            for member in group:
                self._quarantine(*member)
                if len(group) > 1:
                    self._spawn(self._run_alone(member))
            self._spawn(self._drain())

        timer = asyncio.get_running_loop().call_later(PATIENCE, hand_on)
        try:
            await (self._run_alone(group[0]) if len(group) == 1 else self._answer(group))
        except Exception:
            for member in () if overdue else group:
                self._spawn(self._run_alone(member))
        finally:
            timer.cancel()
        return not overdue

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
