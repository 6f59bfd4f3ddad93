"""Answers queries. The index proposes, and each request's own row decides."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass, replace

from activity_service.ledger.heads import Head
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.memory.budgets import LIGHT_BYTES, Account
from activity_service.runtime import Runtime
from activity_service.tracking.deadlines import Deadlines
from activity_service.tracking.index.backfill import Backfill
from activity_service.tracking.index.definitions import MEMBERS, is_reserved
from activity_service.tracking.index.effects import rebuild_of
from activity_service.tracking.index.keys import owns
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.record import COMPLETE, STATES, Record
from activity_service.tracking.search.plan import Plan, Position, plan_for
from activity_service.tracking.search.query import Query
from activity_service.tracking.search.scanner import Candidate, Scanner
from activity_service.tracking.tables import REQUEST_INDEX
from activity_service.tracking.tracker import Tracker
from activity_service.web.paging import PAGE_BYTES as PAGE_BYTES

SMALL_PAGE_BYTES = 256 * 1024
_FEWEST_ROWS = 20


@dataclass(frozen=True)
class Page:
    records: list[Record]
    next: Position | None
    plan: Plan
    warnings: tuple[str, ...] = ()
    """Why it may be incomplete."""


class Finder:
    def __init__(self, runtime: Runtime, tracker: Tracker, repair: Repair, deadlines: Deadlines) -> None:
        self._shards = runtime.store.shards
        self._budgets = runtime.budgets
        self._ledger = tracker.ledger
        self._catalog = tracker.catalog
        self._repair = repair
        self._deadlines = deadlines
        self.backfill = Backfill(runtime, rebuild_of(runtime, tracker.ledger, tracker.catalog, is_reserved))
        self.scanner = Scanner(runtime, tracker.catalog, self.backfill.listed_before)

    async def plan(self, query: Query) -> Plan:
        names = list(query.conditions)
        is_declared = not all(map(is_reserved, names))
        coverage = await self._catalog.coverage() if is_declared else {}
        reads_all = any(not reading.conditions for reading in query.readings)
        members = [MEMBERS] if reads_all and await self._catalog.has_members() else []
        return plan_for(query, [*(coverage if is_declared else names), *members], coverage)

    async def prepare(self, query: Query) -> tuple[Plan, tuple[str, ...]]:
        """Call it before the index is read. It gives the plan, and why the results may be incomplete."""
        if COMPLETE in query.states and (query.states != STATES or "outcome" in query.conditions):
            await self._deadlines.catch_up()
        plan = await self.plan(query)
        return plan, await self.backfill.warnings(plan.built_in_indices)

    async def page(self, query: Query, limit: int, after: Position | None = None, most_bytes: int = PAGE_BYTES) -> Page:
        """It looks one request ahead, so that a cursor never leads to an empty page."""
        plan, warnings = await self.prepare(query)
        with Account(self._budgets.replies) as account:
            while not (page := await self._fill(plan, limit, after, most_bytes, account)):
                await account.take(most_bytes)
            return replace(page, warnings=warnings)

    async def _fill(
        self, plan: Plan, limit: int, after: Position | None, most_bytes: int, account: Account
    ) -> Page | None:
        """None if the page turns out large and the budget has no room: it must not hold its records while it waits."""
        records: dict[str, Record] = {}
        size, last = 0, None
        async with aclosing(self._hits(plan, after, limit + 1, most_bytes)) as hits:
            async for position, record, record_size in hits:
                if record.uuid in records:
                    continue
                if len(records) == limit or size >= most_bytes:
                    return Page(list(records.values()), last, plan)
                if size > SMALL_PAGE_BYTES and not (account.size or account.try_take(most_bytes)):
                    return None
                records[record.uuid] = record
                size, last = size + record_size, position
        return Page(list(records.values()), None, plan)

    async def _hits(
        self, plan: Plan, after: Position | None, wanted: int, room: int
    ) -> AsyncGenerator[tuple[Position, Record, int]]:
        if not plan.query.states or plan.query.first > plan.query.last:
            return
        returned: set[str] = set()
        async with aclosing(self.scanner.candidates(plan, after, wanted)) as rounds:
            async for candidates in rounds:
                while candidates := [each for each in candidates if each.position.uuid not in returned]:
                    missing = max(min(wanted, _FEWEST_ROWS), wanted - len(returned))
                    step = min(ROWS_A_READ, missing, max(0, room) // (self._ledger.row_size + 1) + 2)
                    group, candidates = candidates[:step], candidates[step:]
                    heads = await self._ledger.heads(list(dict.fromkeys(each.position.uuid for each in group)))
                    for part in _parts(group, heads):
                        for position, record in await self._verify(plan, after, part, heads):
                            returned.add(record.uuid)
                            room -= heads[record.uuid].size
                            yield position, record, heads[record.uuid].size

    async def _verify(
        self, plan: Plan, after: Position | None, group: list[Candidate], heads: dict[str, Head[Record]]
    ) -> list[tuple[Position, Record]]:
        records = await self._current({each.position.uuid: heads[each.position.uuid] for each in group})
        places = {uuid: plan.place_of(record) for uuid, record in records.items() if record}
        hits, misses = [], []
        for each in group:
            record, place = records[each.position.uuid], places.get(each.position.uuid)
            # A place before this key but within the page means that the request moved there behind the scan's back.
            # A key with another time of creation is that of an earlier request under the same uuid.
            within = place and place <= each.position and (after is None or after < place)
            if record and within and each.position.recency == -record.created:
                hits.append((each.position, record))
            else:
                misses.append(each.row)
        is_own = {row["uuid"]: owns(heads[row["uuid"]].item, self._shards) for row in misses}
        self._repair.check_later([row for row in misses if not is_own[row["uuid"]](REQUEST_INDEX.key_of(row))])
        return hits

    async def _current(self, heads: dict[str, Head[Record]]) -> dict[str, Record | None]:
        if len(heads) == 1:  # In this task, so that the turn that a large record waits for is used at once.
            return {uuid: await self._ledger.current(uuid, head) for uuid, head in heads.items()}
        records = await asyncio.gather(*(self._ledger.current(uuid, head) for uuid, head in heads.items()))
        return dict(zip(heads, records, strict=True))


def _parts(group: list[Candidate], heads: dict[str, Head[Record]]) -> list[list[Candidate]]:
    """Large records are verified one at a time, and only as far as the page goes."""
    return [[each] for each in group] if any(head.size > LIGHT_BYTES for head in heads.values()) else [group]
