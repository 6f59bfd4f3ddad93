"""Lists a query's matches newest first, whatever order its index has, within a limit of time.

Where the index gives that order, it is a plain query. Otherwise the keys of a span of time are read and sorted. If
even a day has many, the matches are likely to be dense, and it is quicker to walk all requests with a filter. A scan
always walks.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from dataclasses import dataclass, field, replace

from activity_service.jsontext import encode
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.runtime import Runtime
from activity_service.times import DAY, SECOND
from activity_service.tracking.record import Record
from activity_service.tracking.search.finder import SMALL_PAGE_BYTES, Finder
from activity_service.tracking.search.plan import Plan, Position
from activity_service.tracking.search.query import Query

WORKS_FOR = 2 * SECOND
_PAGE_BYTES = 2 * 1024 * 1024
_FEW_KEYS, _MANY_KEYS = 1024, 16_000
_LONGEST_SPAN = 256 * DAY
_MOST_A_STEP = 500
_SPARSE = 20
"""A walk that finds fewer than one in this many gives way to the keys."""

_Sighting = tuple[Position, Record | None]
"""How far the search has come, and the match that is there."""


@dataclass
class Found:
    records: list[Record] = field(default_factory=list)
    next: Position | None = None
    plan: Plan | None = None
    warnings: tuple[str, ...] = ()


class Searcher:
    def __init__(self, runtime: Runtime, finder: Finder, ledger: Ledger[Record]) -> None:
        self._runtime = runtime
        self._finder = finder
        self._ledger = ledger

    async def by_index(self, query: Query, limit: int, after: Position | None) -> Found:
        plan, warnings = await self._finder.prepare(query)
        if plan.is_newest_first:
            page = await self._finder.page(query, limit, after)
            return Found(page.records, page.next, plan, warnings)
        return replace(await self._gather(self._sorted(plan, limit, after), limit), plan=plan, warnings=warnings)

    async def by_scan(self, query: Query, keep: Callable[[Record], bool], limit: int, after: Position | None) -> Found:
        return await self._gather(self._walk(query, keep, limit, after), limit)

    async def _gather(self, sightings: AsyncGenerator[_Sighting], limit: int) -> Found:
        found, size, is_overdue = Found(), 0, self._runtime.countdown(WORKS_FOR)
        async with aclosing(sightings):
            async for place, record in sightings:
                if record and (len(found.records) == limit or size > _PAGE_BYTES):
                    return found
                found.next = place
                if record:
                    found.records.append(record)
                    size += len(encode(record))
                if is_overdue():
                    return found
        return replace(found, next=None)

    async def _walk(
        self, query: Query, keep: Callable[[Record], bool], step: int, after: Position | None
    ) -> AsyncGenerator[_Sighting]:
        everything = replace(query, conditions={})
        while True:
            page = await self._finder.page(everything, min(step + 1, _MOST_A_STEP), after, SMALL_PAGE_BYTES)
            for record in page.records:
                if type(record) is not Record:  # It is packed, since it is large.
                    await self._runtime.budgets.pace(len(encode(record)))
                yield _place(record.created, record.uuid), record if keep(record) else None
            if (after := page.next) is None:
                return
            step *= 4

    async def _sorted(self, plan: Plan, limit: int, after: Position | None) -> AsyncGenerator[_Sighting]:
        query, span, most, has_narrowed = plan.query, DAY, _FEW_KEYS, False
        while (last := min(query.last, -after.recency) if after else query.last) >= query.first:
            first = min(last, self._runtime.clock()) - span if span <= _LONGEST_SPAN else query.first
            places = await self._finder.scanner.all_of(plan.between(max(first, query.first), last), most)
            if places is not None:
                async with aclosing(self._read(query, [each for each in places if not after or each > after])) as read:
                    async for sighting in read:
                        yield sighting
                if first <= query.first:
                    return
                after, span = _place(first - 1, ""), span * 16
                if has_narrowed:  # Otherwise a slow call would end here, and the next begin with one day again.
                    yield after, None
            elif span > DAY:
                span, has_narrowed = max(DAY, min(span, _LONGEST_SPAN) // 4), True
            else:
                looked = hits = 0
                async with aclosing(self._walk(query, query.matches, limit, after)) as walk:
                    async for after, record in walk:
                        yield after, record
                        looked, hits = looked + 1, hits + (record is not None)
                        if most == _FEW_KEYS and looked > _SPARSE * (hits + 10):
                            break
                    else:
                        return
                most = _MANY_KEYS

    async def _read(self, query: Query, places: list[Position]) -> AsyncGenerator[_Sighting]:
        for start in range(0, len(places), ROWS_A_READ):
            heads = await self._ledger.heads([place.uuid for place in places[start : start + ROWS_A_READ]])
            for place in places[start : start + ROWS_A_READ]:
                record = await self._ledger.current(place.uuid, heads[place.uuid])
                yield place, record if record and record.created == -place.recency and query.matches(record) else None


def _place(created: int, uuid: str) -> Position:
    return Position("", (), -created, uuid)
