"""Slots: at most so many requests at a time, for some values of their data or in one group.

A line has a record that lists its holders. It has no count: a slot is free once its holder is seen to have ended, so
none can leak. A request that needs a slot is always stored as blocked. A *pass* over its line then lists it as a
holder, and afterwards unblocks it. Each arrival and each departure is followed by a pass, at once in the process that
committed it, and again from the journal. So a pass that dies half way is finished by the next.
"""

import asyncio
import itertools
from collections.abc import Container, Iterable, Sequence
from contextlib import aclosing
from functools import partial
from typing import NamedTuple
from weakref import WeakValueDictionary

from msgspec.structs import replace

from activity_service.actors import acting
from activity_service.errors import Unavailable
from activity_service.followers.followers import skipping
from activity_service.journal.log import Entry, Journal
from activity_service.jsontext import encode
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.runtime import Runtime
from activity_service.store import Row
from activity_service.store.grouping import Grouper
from activity_service.times import DAY, HOUR, SECOND
from activity_service.tracking import grouping, rules
from activity_service.tracking.entities.waiters import HOLDING, Order, Waiters
from activity_service.tracking.index.keys import GROUP_LINE_PREFIX, group_line, lines_of, slots_of
from activity_service.tracking.notes import notes_with
from activity_service.tracking.parents import Parents
from activity_service.tracking.record import CONCURRENCY, FAILED, GROUP, Record, uuid_of
from activity_service.tracking.tables import SLOTS

MAX_SLOTS = 1000
_PLACES = ":places"
_PATIENCE = 10 * SECOND


class Holders(Plain, frozen=True, kw_only=True):
    """A line has two of these, so that those who join it don't compete with those who move it."""

    lives: tuple[str, ...] = ()
    failures: int = 0
    """Of a group's members, counted as their slots are freed."""
    move: str = ""
    """New with each grant. A pass that read an older one has a stale view of the line."""
    last_place: int = 0


class _Holders(PlainKind[Holders]):
    name = "slots"
    table = SLOTS
    item_type = Holders

    def expires(self, item: Holders) -> int | None:
        return None if item.lives or item.failures else item.updated + DAY


class _Terms(NamedTuple):
    """What a group says of its line. Other lines have no terms but each request's own `max`."""

    limit: int | None = None
    stop_after: int | None = None


class Slots:
    parents: Parents

    def __init__(self, runtime: Runtime, journal: Journal, requests: Ledger[Record]) -> None:
        self.ledger = Ledger(runtime, journal, _Holders())
        self._runtime = runtime
        self._requests = requests
        self._waiters = Waiters(runtime, requests)
        self._movers: WeakValueDictionary[str, Grouper[str | None, None]] = WeakValueDictionary()
        requests.listeners.append(self._committed_here)

    async def take_place(self, line: str, at_least: int = 0) -> int:
        """Later than every place that was taken before. It starts from the time, so an idle line may forget it."""

        def rule(found: Holders | None, now: int) -> Holders:
            return Holders(last_place=max(now, at_least, found.last_place + 1 if found else 0))

        return ((await self.ledger.change(line + _PLACES, rule)).after or Holders()).last_place

    async def advance(self, line: str, changed: str | None = None) -> None:
        """Give out the slots that are free. It looks only at the holder that has `changed`, or else at all of them."""
        mover = self._movers.get(line) or self._movers.setdefault(line, Grouper(partial(self._move, line)))
        await mover.submit(changed)

    async def limit_changed(self, line: str) -> None:
        """Once this returns, no slot is given out by the old limit."""
        await self.ledger.change(line, lambda found, _: replace(found or Holders(), move=self._runtime.token()))
        await self.advance(line)

    async def holders(self, line: str) -> tuple[str, ...]:
        return (await self.ledger.read(line) or Holders()).lives

    async def page(self, line: str, after: Order | None, limit: int, room: int) -> list[Record]:
        """The holders and then the waiters, after one's `order_of`: a page, and one more if there is one."""
        waiting = await self._waiters.page(line, after, limit, room)
        orders = sorted((HOLDING, int(each.partition(":")[2]), uuid_of(each)) for each in await self.holders(line))
        uuids, holding = [order[2] for order in orders if after is None or order > after], dict[str, Record]()
        for start in range(0, len(uuids), ROWS_A_READ):
            for uuid, head in (await self._requests.heads(uuids[start : start + ROWS_A_READ])).items():
                if (record := await self._requests.current(uuid, head)) and slots_of(record).get(line):
                    holding[uuid], room = record, room - len(encode(record))
            if len(holding) > limit or room < 0:
                break
        return [*holding.values(), *(record for record in waiting if record.uuid not in holding)]

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        lines = {line for _, note in notes_with("lines", entries) for line in note.lines}
        await asyncio.gather(*map(self.advance, sorted(lines)))

    async def advance_all(self, rows: Sequence[Row]) -> None:
        """For the sweep, with rows of slots."""
        for row in rows:
            with skipping("sweep", row["name"]):
                await self.advance(row["name"].removesuffix(_PLACES))

    async def adopt(self, record: Record) -> None:
        """Make the lines know of a request that came from an export."""
        for wait, part in ((CONCURRENCY, record.concurrency), (GROUP, record.membership)):
            if part and part.place and record.in_flight:
                await self.take_place(line := lines_of(record)[wait], part.place)
                if slots_of(record).get(line):
                    await self.ledger.change(line, partial(_with_holders, (record.life,), 0))
        if (group := record.group) and record.in_flight and group.stop_after and group.max_running is not None:
            await self.ledger.change(group_line(record.life), partial(_with_holders, (), group.members.failed))

    def _committed_here(self, entry: Entry, _: object) -> None:
        for _, note in notes_with("lines", [entry]):
            for line in note.lines:
                self._runtime.tasks.spawn(self.advance(line, entry.subject))

    async def _move(self, line: str, changed: list[str | None]) -> list[None]:
        suspects = None if None in changed else set(changed)
        is_overdue = self._runtime.countdown(_PATIENCE)
        with acting(None):
            for attempt in itertools.count():
                if await self._pass(line, suspects):
                    break
                if is_overdue():
                    raise Unavailable("Too many writers are moving one line at once. Try again.")
                await self._runtime.pause(attempt)
        return [None] * len(changed)

    async def _pass(self, line: str, suspects: Container[str | None] | None) -> bool:
        """False if it must be made again. The holders are read before the terms, for the sake of `limit_changed`."""
        heads, now = await self.ledger.heads([line, line + _PLACES]), self._runtime.clock()
        seen, places = (self.ledger.visible(head, now) for head in heads.values())
        seen, terms = seen or Holders(), await self._terms(line)
        # One who joins during the scan could be seen without one who joined before it. It gets a pass of its own.
        horizon = places.last_place if places else now - HOUR
        ended, unfinished = await self._check(line, seen.lives, suspects, terms)
        freed = _freed(seen, ended, terms)
        chosen, first_left = await self._choose(line, freed, terms, horizon, unfinished)
        if suspects is not None and first_left in suspects and seen.lives:
            return await self._pass(line, None)  # A newcomer at the front is told it's blocked only if that is true.

        def rule(found: Holders | None, _: int) -> Holders | None:
            holders = _freed(found or Holders(), ended, terms)
            if chosen and holders.move == seen.move and not _has_failed(holders, terms):
                holders = replace(holders, lives=(*holders.lives, *chosen), move=move)
            return found if holders == (found or Holders()) else holders

        move, holders = self._runtime.token(), seen
        if chosen or freed != seen:
            holders = (await self.ledger.change(line, rule, head=heads[line])).after or Holders()
        if ended and first_left is None:
            # One who joined during this pass may have found the slots taken that it has now freed.
            self._runtime.tasks.spawn(self.advance(line, changed=""))
        if _has_failed(holders, terms):
            await self.parents.stop(line.removeprefix(GROUP_LINE_PREFIX), grouping.TOO_MANY_FAILURES)
        granted = chosen if holders.move == move else {}
        await asyncio.gather(*itertools.starmap(partial(self._unblock, line), (unfinished | granted).items()))
        # Another pass may have freed or given out slots since this one read the holders.
        return _has_failed(holders, terms) or holders.lives == (*freed.lives, *chosen)

    async def _terms(self, line: str) -> _Terms:
        if not line.startswith(GROUP_LINE_PREFIX):
            return _Terms()
        record = await self.parents.read(line.removeprefix(GROUP_LINE_PREFIX))
        if record and record.group and grouping.lets_members_start(record):
            return _Terms(record.group.max_running, record.group.stop_after)
        return _Terms(limit=0)

    async def _check(
        self, line: str, lives: Iterable[str], suspects: Container[str | None] | None, terms: _Terms
    ) -> tuple[dict[str, str | None], dict[str, Head[Record]]]:
        """The holders that have ended, with their outcomes; and those that a pass has yet to unblock."""
        lives = [each for each in lives if suspects is None or uuid_of(each) in suspects]
        ended: dict[str, str | None] = {}
        unfinished = {}
        for start in range(0, len(lives), ROWS_A_READ):
            heads = await self._requests.heads([uuid_of(each) for each in lives[start : start + ROWS_A_READ]])
            for holder in lives[start : start + ROWS_A_READ]:
                record = await self._requests.current(uuid_of(holder), head := heads[uuid_of(holder)])
                if record is None or record.life != holder:
                    # It may have failed before it went. Where failures count, its slot is kept until that is known.
                    group = line.removeprefix(GROUP_LINE_PREFIX)
                    if outcome := await self.parents.outcome_of(group, holder) if terms.stop_after else "gone":
                        ended[holder] = outcome
                elif not record.in_flight:
                    ended[holder] = record.outcome
                elif not slots_of(record).get(line):
                    unfinished[holder] = head
        return ended, unfinished

    async def _choose(
        self, line: str, holders: Holders, terms: _Terms, horizon: int, unfinished: dict[str, Head[Record]]
    ) -> tuple[dict[str, Head[Record]], str | None]:
        """Those at the front for whom there is room, and the uuid of the first for whom there is none."""
        chosen: dict[str, Head[Record]] = {}
        if terms.limit == 0 or _has_failed(holders, terms):
            return chosen, None
        held, step = set(holders.lives), min(ROWS_A_READ, max(0, (terms.limit or 0) - len(holders.lives)) + 2)
        async with aclosing(self._waiters.entries(line, None, step)) as entries:
            async for _, head, record in entries:
                if record is None or record.blocked is None:
                    continue
                if record.life in held:
                    unfinished[record.life] = head
                    continue
                if record.blocked.place > horizon:
                    break
                if len(held) + len(chosen) >= (terms.limit or (record.concurrency.max if record.concurrency else 0)):
                    return chosen, record.uuid
                chosen[record.life] = head
        return chosen, None

    async def _unblock(self, line: str, life: str, head: Head[Record]) -> None:
        def rule(record: Record | None, now: int) -> Record | None:
            waits_here = record and record.life == life and slots_of(record).get(line) is False
            return rules.move_up(record, now) if record and waits_here else record

        await self._requests.change(uuid_of(life), rule, head=head)


def _freed(holders: Holders, ended: dict[str, str | None], terms: _Terms) -> Holders:
    """A failure is counted in the swap that frees its slot, and so once, and before that slot is given again."""
    failures = holders.failures + sum(ended.get(each) == FAILED for each in holders.lives) if terms.stop_after else 0
    return replace(holders, lives=tuple(each for each in holders.lives if each not in ended), failures=failures)


def _has_failed(holders: Holders, terms: _Terms) -> bool:
    return terms.stop_after is not None and holders.failures >= terms.stop_after


def _with_holders(lives: tuple[str, ...], failures: int, found: Holders | None, _: int) -> Holders:
    holders = found or Holders()
    return replace(
        holders, lives=tuple(dict.fromkeys((*holders.lives, *lives))), failures=max(failures, holders.failures)
    )
