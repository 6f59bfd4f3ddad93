"""Holds a queue's claims to its limits, on all instances together.

A claim first takes a *permit* for each job, in one swap of the queue's record of them. A permit is only a pointer, like
a lock: the job says whether its lease is valid, so none can leak. For a rate, the record also lists the latest claims.
"""

import asyncio
from collections.abc import Sequence
from functools import partial

from cachetools import LRUCache
from msgspec import Struct, field
from msgspec.structs import replace

from activity_service.journal.log import Entry, Journal
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.locks import TAKER_PATIENCE
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.queues.dealer import Job
from activity_service.queues.limits import MOST, Limit, Rate
from activity_service.queues.tables import PERMITS
from activity_service.runtime import Runtime
from activity_service.store.grouping import Grouper
from activity_service.times import DAY, micros
from activity_service.tracking.record import Record
from activity_service.tracking.work import fingerprint


class Permit(Struct, frozen=True, array_like=True):
    token: str
    """The fingerprint of the lease's."""
    uuid: str
    basis: str | None
    """The job's write id. While it has that, the claim may yet commit."""
    until: int
    """The claim is made by then, or not at all."""


class Permits(Plain, frozen=True, kw_only=True):
    leases: tuple[Permit, ...] = ()
    claims: dict[str, int] = field(default_factory=dict)
    """By the start of its permit's token, when each claim was made. Until that is reported, it is `until` negated."""
    limit_set: int = 0
    """The stamp of the limit under which the latest permit was given."""


class _Permits(PlainKind[Permits]):
    name = "permits"
    table = PERMITS
    item_type = Permits

    def expires(self, item: Permits) -> int | None:
        return None if item.leases else item.updated + 2 * DAY


class Gate:
    """One queue's, for all the claimers in this process."""

    def __init__(self, runtime: Runtime, ledger: Ledger[Permits], requests: Ledger[Record], queue: str) -> None:
        self.ended: LRUCache[str, bool] = LRUCache(2 * MOST)
        """Leases that this process has seen to be over, so that it need not read their jobs."""
        self._runtime = runtime
        self._ledger = ledger
        self._requests = requests
        self._queue = queue
        self._looks: Grouper[tuple[Limit, int], int] = Grouper(self._look)
        self._first_seen: LRUCache[tuple[str, int], int] = LRUCache(4 * MOST)

    async def room(self, limit: Limit, wanted: int) -> int:
        """How many of that many claims are likely to get a permit."""
        return await self._looks.submit((limit, wanted))

    async def take(self, limit: Limit, jobs: Sequence[tuple[Job, str]]) -> list[Permit]:
        """Permits for the first few of these jobs, each with the token of its lease to be."""
        granted: list[Permit] = []

        def rule(found: Permits | None, now: int) -> Permits | None:
            # A claim that read an older limit would drop what only the newer one counts, so it must read again.
            # A stamp that is days ahead came from a wrong clock, and may have outlived its limit.
            if found and limit.updated < found.limit_set < now + DAY:
                granted.clear()
                return found
            permits = self._live(found or Permits(), limit, now)
            granted[:] = (
                Permit(fingerprint(token), job.key["uuid"], job.head.write_id, now + TAKER_PATIENCE)
                for job, token in jobs[: _room_in(permits, limit)]
            )
            leases = (*permits.leases, *granted) if limit.max_running else ()
            claims = permits.claims | {_short(each): -each.until for each in granted} if limit.rate else {}
            return Permits(leases=leases, claims=claims, limit_set=limit.updated) if granted else found

        await self._ledger.change(self._queue, rule)
        return granted

    async def report(self, limit: Limit, permit: Permit, *, is_used: bool) -> None:
        """Its claim has been made by now, or never will be. Only one that is given back is waited for."""
        if not is_used:
            self.ended[permit.token] = True
        if limit.rate:
            noting = self._runtime.tasks.spawn(self._note_time(_short(permit), is_used))
            if not is_used:
                await asyncio.wait([noting])

    async def _note_time(self, name: str, is_used: bool) -> None:
        def rule(found: Permits | None, now: int) -> Permits | None:
            if found is None or name not in found.claims:
                return found
            others = {each: time for each, time in found.claims.items() if each != name}
            return replace(found, claims=others | ({name: now} if is_used else {}))

        if (permits := (await self._ledger.change(self._queue, rule)).after) and name in permits.claims:
            self._age(name, permits.claims[name])

    async def _look(self, asks: list[tuple[Limit, int]]) -> list[int]:
        limit, wanted = asks[-1][0], sum(count for _, count in asks)
        found = await self._ledger.read(self._queue) or Permits()
        unsure = list(self._live(found, limit, self._runtime.clock()).leases)
        wanted = min(wanted, self._room(replace(found, leases=()), limit))
        if len(unsure) > 2 * ROWS_A_READ:  # Leases that ended on other instances would fill the record.
            await self._check_all(self._runtime.random.sample(unsure, ROWS_A_READ))
        while unsure and self._room(found, limit) < wanted:
            await self._check_all(unsure[:ROWS_A_READ])
            del unsure[:ROWS_A_READ]
        room = self._room(found, limit)
        return [min(room, count) for _, count in asks]

    def _room(self, permits: Permits, limit: Limit) -> int:
        return _room_in(self._live(permits, limit, self._runtime.clock()), limit)

    async def _check_all(self, permits: list[Permit]) -> None:
        heads = await self._requests.heads([permit.uuid for permit in permits])
        await asyncio.gather(*(self._check(permit, heads[permit.uuid]) for permit in permits))

    async def _check(self, permit: Permit, head: Head[Record]) -> None:
        """A permit is over once its claim, or a late renewal of its lease, can no longer commit."""
        now = self._runtime.clock()
        if head.write_id == permit.basis and (now > permit.until or self._age(permit.token, 0) > TAKER_PATIENCE):
            head = await self._requests.fence(permit.uuid, max(now, head.stamp + 1), head)
        if (end := _end_of_lease(permit, head.item)) and end <= now:
            head = await self._requests.fence(permit.uuid, end, head)
        if head.write_id != permit.basis and (_end_of_lease(permit, head.item) or 0) <= head.stamp:
            self.ended[permit.token] = True

    def _live(self, permits: Permits, limit: Limit, now: int) -> Permits:
        leases = tuple(each for each in permits.leases if each.token not in self.ended)
        claims = {
            name: time
            for name, time in permits.claims.items()
            if limit.rate and self._counts(name, time, limit.rate, now)
        }
        return replace(permits, leases=leases, claims=claims)

    def _counts(self, name: str, time: int, rate: Rate, now: int) -> bool:
        """Another clock may have set its time. So it counts for the skew longer, unless this process saw it age."""
        per, unreported = micros(rate.per), TAKER_PATIENCE if time < 0 else 0
        return now < abs(time) + per + self._runtime.skew and self._age(name, time) < per + unreported

    def _age(self, name: str, time: int) -> int:
        now = self._runtime.uptime()
        return now - self._first_seen.setdefault((name, time), now)


class Gates:
    def __init__(self, runtime: Runtime, journal: Journal, requests: Ledger[Record]) -> None:
        self._new = partial(Gate, runtime, Ledger(runtime, journal, _Permits()), requests)
        self._gates: LRUCache[str, Gate] = LRUCache(100)
        requests.listeners.append(self._committed_here)

    def of(self, queue: str) -> Gate:
        return self._gates.get(queue) or self._gates.setdefault(queue, self._new(queue))

    def is_known(self, queue: str) -> bool:
        return queue in self._gates

    def _committed_here(self, _: Entry, head: Head[Record]) -> None:
        record = head.item
        if record and record.work and record.work.lease and not record.in_flight and self.is_known(record.work.queue):
            self.of(record.work.queue).ended[record.work.lease.token] = True


def _room_in(permits: Permits, limit: Limit) -> int:
    by_leases = limit.max_running - len(permits.leases) if limit.max_running else MOST
    return max(0, min(by_leases, limit.rate.claims - len(permits.claims) if limit.rate else MOST))


def _end_of_lease(permit: Permit, record: Record | None) -> int | None:
    lease = record.work.lease if record and record.work and record.in_flight else None
    return lease.expires if lease and lease.token == permit.token else None


def _short(permit: Permit) -> str:
    return permit.token[:12]
