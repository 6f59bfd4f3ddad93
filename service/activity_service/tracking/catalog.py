"""The names of the indices and queues in use, and the days on which each index has complete requests."""

from collections.abc import Iterable

from cachetools import TTLCache

from activity_service.errors import OverLimit, quoted
from activity_service.runtime import Runtime
from activity_service.store import Bound, Put
from activity_service.times import MINUTE
from activity_service.tracking.definitions import STATE, is_reserved
from activity_service.tracking.keys import QUEUE_PREFIX, IndexKey
from activity_service.tracking.tables import INDEX_DAY, INDEX_NAME

MAX_NAMES = 1000
INDEX, QUEUE = "index", "queue"

ANNOUNCEMENT_LIFE = 10 * MINUTE
"""A writer announces a name again after this long, so a sweep may retire one that is much older and has no keys."""


class Catalog:
    def __init__(self, runtime: Runtime) -> None:
        self._store = runtime.store
        self._announced: TTLCache[tuple[str, int], bool] = TTLCache(20_000, ANNOUNCEMENT_LIFE, timer=runtime.clock)

    async def names(self) -> list[str]:
        return [row["key_name"] async for row in self._store.scan_all(INDEX_NAME, (INDEX,), page=2 * MAX_NAMES)]

    async def queues(self, after: str | None, limit: int) -> list[str]:
        start = None if after is None else Bound((QUEUE_PREFIX + after,), inclusive=False)
        rows = await self._store.scan(INDEX_NAME, (QUEUE,), limit=limit, start=start)
        return [row["key_name"].removeprefix(QUEUE_PREFIX) for row in rows]

    async def days(self, name: str, first: int, last: int) -> list[int]:
        """Newest first."""
        rows = self._store.scan_all(INDEX_DAY, (name,), start=Bound((first,)), end=Bound((last,)))
        return [row["day"] async for row in rows][::-1]

    async def admit(self, names: Iterable[str]) -> None:
        """Refuse names past the limit. Writers that race for the last places may all get in."""
        unfamiliar = [name for name in names if name != STATE and (name, 0) not in self._announced]
        if unfamiliar:
            known = set(await self.names()) - {STATE}
            new = [name for name in dict.fromkeys(unfamiliar) if name not in known]
            if new and len(known) + len(new) > MAX_NAMES:
                raise OverLimit(
                    f"data.indices: {quoted(new[0])} would be a new index, and {len(known):,} of {MAX_NAMES:,} names "
                    "are in use. Use one from GET /v1/indices, and keep ids in values and not in paths."
                )

    def announcements(self, keys: Iterable[IndexKey], stamp: int) -> list[Put]:
        """What must be written along with these keys for a query to find them."""
        puts = []
        for name, day in dict.fromkeys((key.key_name, key.day) for key in keys):
            if day and (name, day) not in self._announced:
                puts.append(Put(INDEX_DAY, (name, day), {"stamp": stamp}, stamp))
            kind = QUEUE if name.startswith(QUEUE_PREFIX) else None if is_reserved(name) else INDEX
            if kind and (name, 0) not in self._announced:
                puts.append(Put(INDEX_NAME, (kind, name), {"stamp": stamp}, stamp))
        return puts

    def remember(self, announcements: Iterable[Put]) -> None:
        for put in announcements:
            name, day = put.key if put.table is INDEX_DAY else (put.key[1], 0)
            self._announced[str(name), int(day)] = True
