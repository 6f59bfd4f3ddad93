"""The names of the indices and queues in use, and the periods in which each index has complete requests.

A query finds a key only through these rows, so retiring one must not rest on any clock's being right. The sweep first
*marks* a row, by making its `stamp` negative. It waits out `TRUST`, looks for keys once more, and deletes the row at
the mark's stamp. A writer, once its keys are in, needs to have seen the row unmarked within `TRUST`. So either the
sweep sees the keys, or the writer sees the mark and writes over it. A transaction's writer looks first,
and commits within a second or not at all; the sweep waits for that too.

A name's stamp also says whether a query that skips the index can miss anything. A later part is *covered* if each
request in the index also has an index of that part alone, as those of `run` and of monitors do. Their writers use a low
stamp, which is higher the fewer parts they cover. Any other writer, and any of release 1.1, takes a low stamp for an
old one and writes the time. The highest stamp wins, so the row claims only what holds for all.
"""

import asyncio
import itertools
from collections.abc import AsyncIterator, Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

from cachetools import LRUCache

from activity_service.errors import OverLimit, Unavailable, quoted
from activity_service.runtime import Runtime
from activity_service.store import Bound, Key, Put, Row, Table
from activity_service.times import MINUTE, SECOND
from activity_service.tracking.index.definitions import MAX_PARTS, MEMBERS, STATE, definition_named, is_reserved
from activity_service.tracking.index.keys import QUEUE_PREFIX, QUEUED, IndexKey
from activity_service.tracking.index.periods import shorter_between
from activity_service.tracking.index.sizes import Sizes
from activity_service.tracking.index.value_days import ValueDays
from activity_service.tracking.record import INITIATED
from activity_service.tracking.tables import INDEX_DAY, INDEX_NAME

MAX_NAMES = 1000
INDEX, QUEUE = "index", "queue"
ANNOUNCEMENT_LIFE = 10 * MINUTE
"""A writer stamps a row again after this long, so the sweep looks only at those that are much older."""
TRUST = 5 * SECOND
_MOST_WRITES = 32
_STAMPS_A_PART = 10**12
"""A low stamp is this for each part before the covered ones, plus the time in seconds."""
_UNCOVERED = MAX_PARTS * _STAMPS_A_PART

_Listing = tuple[Table, Key]


class _Sighting(NamedTuple):
    """By both clocks, since the one may be set back and the other stands still while a machine is suspended."""

    clock: int
    uptime: int
    stamp: int = 0


class Catalog:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self.value_days = ValueDays(runtime)
        self.sizes = Sizes(runtime)
        self._seen = runtime.shared(_sightings)

    async def names(self) -> list[str]:
        return list(await self.coverage())

    async def coverage(self) -> Mapping[str, int]:
        """For each name, the position from which its parts are covered. It may lie past the last."""
        rows = self._store.scan_all(INDEX_NAME, (INDEX,), page=2 * MAX_NAMES)
        return {row["key_name"]: min(MAX_PARTS, abs(row["stamp"]) // _STAMPS_A_PART) async for row in rows}

    async def has_members(self) -> bool:
        return await self._store.get(INDEX_NAME, (MEMBERS, MEMBERS)) is not None

    async def queues(self, after: str | None, limit: int) -> list[str]:
        start = None if after is None else Bound((QUEUE_PREFIX + after,), inclusive=False)
        rows = await self._store.scan(INDEX_NAME, (QUEUE,), limit=limit, start=start)
        return [row["key_name"].removeprefix(QUEUE_PREFIX) for row in rows]

    async def days(self, name: str, first: int, last: int) -> list[int]:
        """Newest first."""
        rows = self._store.scan_all(INDEX_DAY, (name,), start=Bound((first,)), end=Bound((last,)))
        return [row["day"] async for row in rows][::-1]

    def shorter(self, name: str, first: int, last: int) -> AsyncIterator[Row]:
        """Rows with a shorter period as their `day`. Those that end later come first."""
        start, end = (Bound((each,)) for each in shorter_between(first, last))
        return self._store.scan_all(INDEX_DAY, (name,), start=start, end=end)

    async def admit(self, names: Iterable[str]) -> None:
        """Refuse names past the limit. Writers that race for the last places may all get in."""
        unfamiliar = [
            name
            for name in names
            if name != STATE and not self._seen_within((INDEX_NAME, (INDEX, name)), ANNOUNCEMENT_LIFE)
        ]
        if unfamiliar:
            known = set(await self.names()) - {STATE}
            new = [name for name in dict.fromkeys(unfamiliar) if name not in known]
            if new and len(known) + len(new) > MAX_NAMES:
                raise OverLimit(
                    f"data.indices: {quoted(new[0])} would be a new index, and {len(known):,} of {MAX_NAMES:,} names "
                    "are in use. Use one from GET /v1/indices, and keep ids in values and not in paths."
                )

    async def announce(self, keys: Iterable[IndexKey]) -> None:
        """Make sure that queries find these keys, which are in the index already.

        The days go first, because the sweep finds a name's complete requests through them.
        """
        days: dict[_Listing, int] = {}
        filled: dict[str, dict[str, set[int]]] = {}
        for key in keys:
            if key.day:
                days[INDEX_DAY, (key.key_name, key.day)] = _UNCOVERED
            filled.setdefault(key.uuid, {}).setdefault(key.key_name, set()).update(_later_parts_with_values(key))
            if (
                key.key_name == QUEUED and key.state == INITIATED
            ):  # A job that is blocked has no other key in its queue.
                filled[key.uuid].setdefault(QUEUE_PREFIX + key.key_value[1:-1], set())
        names: dict[_Listing, int] = {}
        for request in filled.values():
            for listing, floor in _floors_of(tuple((name, frozenset(parts)) for name, parts in request.items())):
                names[listing] = max(floor, names.get(listing, 0))
        for floors in (days, names):
            if unsure := [(each, floor) for each, floor in floors.items() if not self._seen_within(each, TRUST, floor)]:
                await asyncio.gather(*itertools.starmap(self._ensure, unsure))

    def _seen_within(self, listing: _Listing, span: int, floor: int = 0) -> bool:
        seen = self._seen.get((self, listing))
        if seen is None or seen.stamp < floor:
            return False
        return max(self._runtime.clock() - seen.clock, self._runtime.uptime() - seen.uptime) < span

    async def _ensure(self, listing: _Listing, floor: int) -> None:
        """A delete by a fast clock hides later puts, so each is read back, and the stamp is raised until one shows."""
        table, key = listing
        sighting = _Sighting(self._runtime.clock(), self._runtime.uptime())
        low = floor < _UNCOVERED
        least = floor + sighting.clock // SECOND if low else sighting.clock
        for attempt in range(_MOST_WRITES):
            row = await self._store.get(table, key)
            if row and row["stamp"] > (floor if low else sighting.clock - ANNOUNCEMENT_LIFE):
                self._seen[self, listing] = sighting._replace(stamp=row["stamp"])
                return
            if row:
                stamp = max(least, abs(row["stamp"]) + 2)
            else:
                stamp = sighting.clock + (2**attempt - 1) * MINUTE if attempt else least
            await self._store.write([Put(table, key, {"stamp": stamp}, stamp)])
        raise Unavailable("The store did not keep the name of an index. Try again.")


def _sightings(_: Runtime) -> LRUCache[tuple[Catalog, _Listing], _Sighting]:
    return LRUCache(20_000)


def mark(table: Table, row: Row) -> Put:
    """It wins over the row as it was read, and loses to any writer's put since."""
    stamp = row["stamp"] + 1 if row["stamp"] > 0 else -row["stamp"]
    return Put(table, table.key_of(row), {"stamp": -stamp}, stamp)


def _later_parts_with_values(key: IndexKey) -> list[int]:
    if is_reserved(key.key_name) or "," not in key.key_name:
        return []
    return [at for at, text in enumerate(definition_named(key.key_name).values_of(key.key_value)) if at and text]


@lru_cache(maxsize=64)
def _floors_of(filled: tuple[tuple[str, frozenset[int]], ...]) -> list[tuple[_Listing, int]]:
    """The least stamp that each name's row must have. `filled` has a request's names, with the later parts it fills."""
    indices = {name: definition_named(name).properties for name, _ in filled if not is_reserved(name)}
    alone = {parts[0] for parts in indices.values() if len(parts) == 1}
    floors: list[tuple[_Listing, int]] = []
    for name, later in filled:
        if kind := _kind_of(name):
            parts = indices.get(name, ())
            start = 1 + max((at for at in later if parts[at] not in alone), default=0)
            floors.append(((INDEX_NAME, (kind, name)), start * _STAMPS_A_PART if start < len(parts) else _UNCOVERED))
    return floors


def _kind_of(name: str) -> str | None:
    if name == MEMBERS:
        return MEMBERS
    return QUEUE if name.startswith(QUEUE_PREFIX) else None if is_reserved(name) else INDEX
