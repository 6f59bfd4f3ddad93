"""Keeps the partitions of complete keys bounded: once one of an index's is full, its period gives way to shorter ones.

No process sees all the writes, so each takes samples of its own. A sample reads how full the key's period is, and now
and then adds to that. No query depends on these figures, since each request says which periods its keys are in.
"""

from collections.abc import Iterable

from cachetools import LRUCache

from activity_service.memory.budgets import MIB
from activity_service.runtime import Runtime
from activity_service.store import Put
from activity_service.times import DAY, SECOND
from activity_service.tracking.index.keys import IndexKey
from activity_service.tracking.index.periods import LENGTHS, period_of
from activity_service.tracking.tables import INDEX_SIZE

_KEY_BYTES = 130  # Beside its value.
_STEPS = 64
"""In which a partition fills. The estimate is off by about one over the root of this."""
_SAMPLES_A_STEP = 24
_KEPT = 90 * DAY // SECOND


class Sizes:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._most = runtime.settings.partition_size * MIB
        self._full = runtime.shared(_full_periods)
        self._until_a_sample: float | None = None

    def levels_for(self, names: Iterable[str], created: int) -> dict[str, int]:
        """For each index whose day is full, the level of the longest period that isn't."""
        levels = ((name, self._level(name, created)) for name in (names if self._full else ()))
        return {name: level for name, level in levels if level}

    def _level(self, name: str, created: int) -> int:
        last = len(LENGTHS) - 1
        return next((at for at in range(last) if not self._full.get((self, name, period_of(created, at)))), last)

    def count(self, keys: Iterable[IndexKey]) -> None:
        """Keys that were committed. A sample stands for `mean` bytes, and the gaps are random to avoid a bias."""
        random, mean = self._runtime.random, self._most / _STEPS / _SAMPLES_A_STEP
        samples: dict[tuple[str, int, int], int] = {}
        for key in (each for each in keys if each.day):
            left = random.expovariate(1 / mean) if self._until_a_sample is None else self._until_a_sample
            size, place = _KEY_BYTES + len(key.key_value.encode()), (key.key_name, key.day, key.shard)
            if left <= size:
                samples[place] = samples.get(place, 0) + round(mean + size - left)
            self._until_a_sample = None if left <= size else left - size
        if samples:
            self._runtime.tasks.spawn(self._take(samples))

    async def _take(self, samples: dict[tuple[str, int, int], int]) -> None:
        """Two processes that add at once count as one. So each adds seldom, and then a whole step."""
        store, step = self._runtime.store, self._most / _STEPS
        for (name, period, shard), size in samples.items():
            sizes = {row["shard"]: row["size"] for row in await store.scan(INDEX_SIZE, (name, period), limit=1000)}
            if self._runtime.random.random() * step < size:
                total = sizes[shard] = sizes.get(shard, 0) + round(max(size, step))
                await store.write([Put(INDEX_SIZE, (name, period, shard), {"size": total}, total, _KEPT)])
            if max(sizes.values(), default=0) >= self._most:
                self._full[self, name, period] = True


def _full_periods(_: Runtime) -> LRUCache[tuple[Sizes, str, int], bool]:
    return LRUCache(5000)
