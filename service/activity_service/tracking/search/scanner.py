"""Reads the index in the order of the results, without missing a request that changes state meanwhile."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Sequence
from contextlib import aclosing
from functools import partial
from typing import NamedTuple

from activity_service.runtime import Runtime
from activity_service.store import Row, Tables
from activity_service.tracking.index.catalog import Catalog
from activity_service.tracking.index.declared import MAX_VALUE_BYTES
from activity_service.tracking.index.periods import span_of
from activity_service.tracking.record import COMPLETE, STATES
from activity_service.tracking.search.places import Periods, Place
from activity_service.tracking.search.plan import Plan, Position, Slice
from activity_service.tracking.tables import REQUEST_INDEX

_MOST_ROWS_A_ROUND = 1024
_MOST_BYTES_A_ROUND = 8 * 1024 * 1024
_ROW_OVERHEAD = 500
_ROWS_OF_ALL = 640
_FIRST_PERIODS, _MOST_PERIODS = 4, 64


class Candidate(NamedTuple):
    position: Position
    row: Row


class Scanner:
    def __init__(self, runtime: Runtime, catalog: Catalog, listed_before: Callable[[], Awaitable[int]]) -> None:
        """`listed_before` gives the day before which `ValueDays` is known to be complete."""
        self._listed_before = listed_before
        self._store = runtime.store
        self._budget = runtime.budgets.scans
        self._catalog = catalog

    async def candidates(self, plan: Plan, after: Position | None, wanted: int) -> AsyncGenerator[list[Candidate]]:
        """The keys after a position that may match, in order, a round at a time."""
        for leg in plan.legs():
            position, size = after, wanted
            while ahead := [each for each in leg if not each.is_behind(position)]:
                async with self._budget.hold(
                    partial(self._round, ahead, plan, position, size), _Round.weight
                ) as round_:
                    yield round_.candidates()
                    position, size = round_.horizon, max(size, min(2 * size, _MOST_ROWS_A_ROUND))
                del round_
                if position is None:
                    break

    async def all_of(self, plan: Plan, most: int) -> list[Position] | None:
        """The places of all keys that may match. None as soon as there are more than `most`, or it takes too long."""
        places, rounds = set[Position](), 0
        for leg in plan.legs():
            position = None
            while True:
                read = partial(self._round, leg, plan, position, _ROWS_OF_ALL, most)
                try:
                    async with self._budget.hold(read, _Round.weight) as round_:
                        # Those past the horizon count too, since a few values may have most of the keys.
                        places.update(each.position._replace(name="", values=()) for each in round_.found)
                except _TooMany:
                    return None
                position, rounds = round_.horizon, rounds + 1
                if len(places) > most or rounds > most // 64:
                    return None
                if position is None:
                    break
                leg = [each for each in leg if not each.is_behind(position)]
        return sorted(places)

    async def _round(
        self, slices: list[Slice], plan: Plan, after: Position | None, size: int, most: int | None = None
    ) -> "_Round":
        """The more slices there are, and the wider their keys may be, the fewer rows are read of each."""
        widest = MAX_VALUE_BYTES * max(len(each.definition.properties) - len(each.prefix) for each in slices)
        widest += _ROW_OVERHEAD + max(sum(map(len, each.prefix)) for each in slices)
        round_ = _Round(self._store, after, min(size, _MOST_BYTES_A_ROUND // widest // len(slices) + 1), most)
        await self._read(round_, slices, plan)
        return round_

    async def _read(self, round_: "_Round", slices: list[Slice], plan: Plan) -> None:
        """One state after the other. A key only moves to a later state, and is written there before it leaves here."""
        for state in STATES:
            if not (leg := [each for each in slices if state in each.query.states]):
                continue
            if state != COMPLETE:
                await asyncio.gather(*(round_.scan(each, state, [0]) for each in leg))
                continue
            # The periods are read only now, to include that of a request that completed during the scans above.
            last = min(plan.query.last, -round_.after.recency) if leg[0].exact and round_.after else plan.query.last
            periods = Periods(self._catalog, self._store.shards, plan.query.first, last, self._listed_before)
            await asyncio.gather(*(round_.scan_periods(each, periods.of(each)) for each in leg))


class _TooMany(Exception):
    pass


class _Round:
    """Scans from one position. They are complete up to the horizon: the earliest point at which one was cut."""

    def __init__(self, store: Tables, after: Position | None, size: int, most: int | None) -> None:
        """Given `most`, it may raise `_TooMany` once it has found more keys than that."""
        self._most = most
        self.after = after
        self.horizon: Position | None = None
        self._store = store
        self._size = size
        self.found: list[Candidate] = []

    def weight(self) -> int:
        """Only long keys count, so that an ordinary query never waits for the budget."""
        return sum(2 * size for each in self.found if (size := len(each.row["key_value"])) > _ROW_OVERHEAD)

    def candidates(self) -> list[Candidate]:
        reached = (each for each in self.found if self.horizon is None or each.position <= self.horizon)
        return sorted(reached, key=lambda each: each.position)

    async def scan(self, part: Slice, state: int, days: Sequence[int], shards: Sequence[int] = ()) -> list[Row]:
        shards = shards or part.shards(self._store.shards)
        spread = len(shards) * (1 if part.exact else len(days))
        limit = min(self._size, 2 * self._size // spread + 4)
        start, end = part.bounds(state, self.after)
        rows = await self._store.scan(
            REQUEST_INDEX, (part.definition.name, state, shards, days), limit=limit, start=start, end=end
        )
        for last in REQUEST_INDEX.cut_off(rows, limit):
            self._cut(part.position(last))
        self.found += (Candidate(part.position(row), row) for row in rows if part.may_match(row))
        return rows

    async def scan_periods(self, part: Slice, places: AsyncGenerator[Place]) -> None:
        """Where the newest come first, older periods are read only as long as the round has room for them."""
        step, times, group = _FIRST_PERIODS if part.exact else _MOST_PERIODS, list[int](), list[Place]()
        async with aclosing(places):
            async for place in places:
                if len(group) == step:
                    times += (-row["recency"] for row in await self._scan_all(part, group))
                    if self._has_enough(part, span_of(place.period).stop, times):
                        return
                    step, group = min(4 * step, _MOST_PERIODS), []
                group.append(place)
        if group:
            await self._scan_all(part, group)

    async def _scan_all(self, part: Slice, places: list[Place]) -> list[Row]:
        shards = sorted({shard for place in places for shard in place.shards})
        return await self.scan(part, COMPLETE, [place.period for place in places], shards)

    def _has_enough(self, part: Slice, edge: int, times: list[int]) -> bool:
        """All that was created from `edge` on has been read. `times` are those of this slice's rows."""
        if not part.exact:
            self._shed()
            return False
        reached = Position("", (), 1 - edge, "")
        if self.horizon and self.horizon <= reached:
            return True
        if sum(time >= edge for time in times) >= self._size:
            self._cut(reached)
            return True
        return False

    def _shed(self) -> None:
        """In the order of keys, any period may have the next one. All are read, and only the first rows are kept."""
        if self._most is not None and len(self.found) > self._most:
            raise _TooMany
        if self._most is None and len(self.found) > self._size:
            self._cut(sorted(each.position for each in self.found)[self._size - 1])
            self.found = self.candidates()

    def _cut(self, position: Position) -> None:
        self.horizon = position if self.horizon is None else min(self.horizon, position)
