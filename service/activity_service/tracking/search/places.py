"""Which partitions may hold a slice's complete keys."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from typing import NamedTuple

from activity_service.times import day_number
from activity_service.tracking.index.catalog import Catalog
from activity_service.tracking.index.periods import span_of
from activity_service.tracking.search.plan import Slice


class Place(NamedTuple):
    period: int
    shards: Sequence[int]


class Periods:
    """For the requests that were created from `first` to `last`."""

    def __init__(
        self, catalog: Catalog, shards: int, first: int, last: int, listed_before: Callable[[], Awaitable[int]]
    ) -> None:
        self._catalog, self._shards, self._listed_before = catalog, shards, listed_before
        self._first, self._last = first, last
        self._days_of_index: dict[tuple[str, int], asyncio.Future[list[int]]] = {}

    async def of(self, part: Slice) -> AsyncGenerator[Place]:
        """Those that end later come first. A busy index has many, so they are read as they are needed."""
        shorter = self._shorter(part)
        days, place = await asyncio.gather(self._days(part), anext(shorter, None))
        for day in days:
            while place and span_of(place.period).stop >= span_of(day.period).stop:
                yield place
                place = await anext(shorter, None)
            yield day
        while place:
            yield place
            place = await anext(shorter, None)

    async def _days(self, part: Slice) -> list[Place]:
        name, shards = part.definition.name, part.shards(self._shards)
        first, last = day_number(self._first), day_number(self._last)
        listed_before = await self._listed_before() if part.prefix else 0
        listed = await self._catalog.value_days.places(name, part.prefix, first, last) if listed_before else None
        if listed is None:
            return [Place(day, shards) for day in await self._days_since(name, first)]
        days: dict[int, Sequence[int]] = {}
        for day, shard in listed:
            days |= {day: [*days.get(day, ()), shard]} if shard in shards else {}
        if listed_before <= last:
            days |= dict.fromkeys(await self._days_since(name, max(first, listed_before)), shards)
        return [Place(day, days[day]) for day in sorted(days, reverse=True)]

    async def _days_since(self, name: str, since: int) -> list[int]:
        if (name, since) not in self._days_of_index:
            reading = self._catalog.days(name, since, day_number(self._last))
            self._days_of_index[name, since] = asyncio.ensure_future(reading)
        return await self._days_of_index[name, since]

    async def _shorter(self, part: Slice) -> AsyncIterator[Place]:
        name, shards, span = part.definition.name, part.shards(self._shards), (self._first, self._last)
        if not part.prefix:
            async for row in self._catalog.shorter(name, *span):
                if span_of(row["day"]).start <= self._last:
                    yield Place(row["day"], shards)
            return
        period, listed = 0, list[int]()
        async for row in self._catalog.value_days.shorter(name, part.prefix, *span):
            if row["shard"] in shards and span_of(row["recency"]).start <= self._last:
                if listed and row["recency"] != period:
                    yield Place(period, listed)
                    listed = []
                period = row["recency"]
                listed.append(row["shard"])
        if listed:
            yield Place(period, listed)
