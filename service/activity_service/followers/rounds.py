"""For a duty that must look into each namespace: it visits only those that may have work, so an idle one is free.

A write to a namespace first marks it as awake. A duty visits the awake ones, and those in which it last found work. If
it may have missed a mark, because it is new to its shard or was held up, it visits all of them once.
"""

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import TypeVar
from weakref import WeakKeyDictionary

from activity_service.followers.followers import skipping
from activity_service.followers.leases import ShardLease
from activity_service.followers.tables import AWAKE
from activity_service.runtime import Runtime
from activity_service.store import Put
from activity_service.store.grouping import Grouper
from activity_service.store.namespaced import DEFAULT
from activity_service.times import SECOND

T = TypeVar("T")

_MARK_EVERY = 20 * SECOND
_MARK_LASTS = 90
_LONGEST_ABSENCE = 60 * SECOND
_SLEEPERS_A_ROUND = 100


class Marker:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._is_due: Callable[[], bool] = lambda: True

    async def __call__(self) -> None:
        if self._is_due():
            now, is_due = self._runtime.clock(), self._runtime.countdown(_MARK_EVERY)
            key = 0, self._runtime.namespace, now // _MARK_EVERY  # So a fast clock's mark hides no later one.
            await self._runtime.whole.write([Put(AWAKE, key, {}, now, _MARK_LASTS)])
            self._is_due = is_due


@dataclass
class _Progress:
    busy: set[str] = field(default_factory=set)
    unvisited: set[str] = field(default_factory=set)
    was_absent: Callable[[], bool] = lambda: True


class Rounds:
    def __init__(self, runtime: Runtime, names: Callable[[], Awaitable[Iterable[str]]]) -> None:
        self._runtime = runtime
        self._names = names
        self._marks: Grouper[None, set[str]] = Grouper(self._read_marks)
        self._progress: WeakKeyDictionary[ShardLease, dict[str, _Progress]] = WeakKeyDictionary()

    async def make(self, duty: str, lease: ShardLease, visit: Callable[[str], Awaitable[T]]) -> dict[str, T]:
        """What each visit gave. That is true if the namespace has work, now or for later."""
        progress = self._progress.setdefault(lease, {}).setdefault(duty, _Progress())
        was_absent = self._runtime.countdown(_LONGEST_ABSENCE)
        progress.busy |= await self._marks.submit(None)
        if progress.was_absent():
            progress.unvisited.update(await self._names())
        progress.was_absent, found = was_absent, {}
        for namespace in sorted({DEFAULT, *progress.busy, *islice(sorted(progress.unvisited), _SLEEPERS_A_ROUND)}):
            with skipping(duty, namespace):
                found[namespace] = await visit(namespace)
            progress.unvisited.discard(namespace)
            (progress.busy.add if found.get(namespace) else progress.busy.discard)(namespace)
        return found

    async def _read_marks(self, askers: list[None]) -> list[set[str]]:
        return [{row["namespace"] async for row in self._runtime.whole.scan_all(AWAKE, (0,))}] * len(askers)
