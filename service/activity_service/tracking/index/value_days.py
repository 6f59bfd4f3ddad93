"""Where each indexed value has complete requests, so that a query reads its own history and not everyone's."""

import hashlib
from collections.abc import AsyncIterator, Iterable, Sequence
from functools import lru_cache

from activity_service.runtime import Runtime
from activity_service.store import Bound, Key, Put, Row
from activity_service.times import DAY, SECOND, day_number
from activity_service.tracking.index.definitions import definition_named
from activity_service.tracking.index.keys import IndexKey
from activity_service.tracking.index.periods import shorter_between
from activity_service.tracking.tables import INDEX_HISTORY

_PARTS = 2
"""A first part is often a type that many entities share, so the first two are listed as well."""
_MOST_READ = 256
_MOST_REMEMBERED = 20_000


class ValueDays:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._written = runtime.shared(_written)

    def puts_for(self, keys: Iterable[IndexKey], *, again: bool = False) -> list[Put]:
        """They go in with the keys. Unless it is `again`, those that this process has written are left out."""
        rows = dict.fromkeys(row for key in keys if key.day for row in _rows_of(key))
        now = self._runtime.clock()
        return [
            Put(
                INDEX_HISTORY, row, {"stamp": now}, now, row[3] and max(1, row[3] - day_number(now) + 2) * DAY // SECOND
            )
            for row in rows
            if again or (self, row) not in self._written
        ]

    def note_written(self, puts: Sequence[Put]) -> None:
        if len(self._written) > _MOST_REMEMBERED:
            self._written.clear()
        self._written.update((self, put.key) for put in puts)

    def shorter(self, name: str, values: tuple[str, ...], first: int, last: int) -> AsyncIterator[Row]:
        """Rows with a shorter period as their `recency`, and a `shard`. Those that end later come first."""
        start, end = (Bound((each,)) for each in shorter_between(first, last))
        prefix = _prefix(name, values[:_PARTS])
        return self._runtime.store.scan_all(INDEX_HISTORY, (prefix,), start=start, end=end, page=_MOST_READ)

    async def places(self, name: str, values: tuple[str, ...], first: int, last: int) -> set[tuple[int, int]] | None:
        """Each day with a shard. None if there are so many that the list would save little."""
        rows = await self._runtime.store.scan(
            INDEX_HISTORY,
            (_prefix(name, values[:_PARTS]),),
            limit=_MOST_READ,
            start=Bound((-last,)),
            end=Bound((-first,)),
        )
        return {(-row["recency"], row["shard"]) for row in rows} if len(rows) < _MOST_READ else None


def _written(_: Runtime) -> set[tuple[ValueDays, Key]]:
    return set()


def _rows_of(key: IndexKey) -> list[tuple[str, int, int, int]]:
    values = definition_named(key.key_name).values_of(key.key_value)[:_PARTS]
    expiry = key.expires and day_number(key.expires)
    return [(_prefix(key.key_name, values[: at + 1]), -abs(key.day), key.shard, expiry) for at in range(len(values))]


@lru_cache(maxsize=256)
def _prefix(name: str, values: tuple[str, ...]) -> str:
    """A digest, because the row outlives a request that is deleted."""
    return hashlib.blake2b("\0".join((name, *values)).encode(), digest_size=12).hexdigest()
