"""Hands work to workers. A claim is a swap on the request, which moves its key to the end of the lease."""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from cachetools import LRUCache

from activity_service.actors import current_actor
from activity_service.errors import Unavailable
from activity_service.jsontext import JsonObject
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Overtaken
from activity_service.ledger.locks import TAKER_PATIENCE
from activity_service.queues import leasing
from activity_service.queues.arrivals import Arrivals
from activity_service.queues.dealer import Dealer, Job
from activity_service.queues.limits import Limit, Limits
from activity_service.queues.pauses import Pauses
from activity_service.queues.permits import Gates, Permit
from activity_service.runtime import Ending, Runtime
from activity_service.times import MINUTE
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.record import Record
from activity_service.tracking.tracker import Tracker
from activity_service.watch.changes import Changes

_LOOK_AGAIN = 1.0  # Nothing is written when a lease runs out, or when `not_before` comes.
_MOST_RACES = 20
_TAKEN_BACK_WITHIN = 10 * MINUTE


class Claim(NamedTuple):
    record: Record
    token: str


class _Terms(NamedTuple):
    queue: str
    length: int
    worker: str | None
    limit: Limit | None
    is_late: Callable[[], bool] = lambda: False


class Claims:
    def __init__(self, runtime: Runtime, tracker: Tracker, repair: Repair, changes: Changes[Record]) -> None:
        self._runtime = runtime
        self._tracker = tracker
        self._ledger = tracker.ledger
        self._repair = repair
        self.pauses = Pauses(runtime, tracker.journal)
        self.limits = Limits(runtime, tracker.journal)
        self._gates = Gates(runtime, tracker.journal, tracker.ledger)
        self._dealers = runtime.shared(_dealers)
        self._arrivals = Arrivals(runtime, changes, self._gates.is_known)
        self._ledger.listeners.append(self._committed_here)

    async def claim(self, queue: str, length: int, limit: int, worker: str | None = None) -> list[Claim]:
        """Up to `limit` of the oldest jobs that are due, each under a lease of `length` microseconds."""
        dealer = self._dealers[self, queue] = self._dealers.get((self, queue)) or Dealer(
            self._runtime, self._ledger, self._repair, self._tracker.slots.parents, queue
        )
        for _ in range(_MOST_RACES):
            if not await self.pauses.may_take(queue):
                return []
            terms = _Terms(queue, length, worker, await self.limits.of(queue))
            count = await self._gates.of(queue).room(terms.limit, limit) if terms.limit else limit
            if not (count and (jobs := await dealer.jobs(count))):
                return []
            if claims := await self._take_all(dealer, terms, jobs):
                return claims
        if terms.limit:
            return []
        raise Unavailable("Other workers took each job first. Try again.")

    async def claim_or_wait(
        self, queue: str, length: int, limit: int, ending: Ending, worker: str | None = None
    ) -> list[Claim]:
        loop = asyncio.get_running_loop()
        with self._arrivals.in_queue(queue) as arrived:
            while not ending.reason:
                arrived.clear()
                if claims := await self.claim(queue, length, limit, worker):
                    return claims
                await ending.wait(arrived, _LOOK_AGAIN - loop.time() % _LOOK_AGAIN + 0.002)
        return []

    async def release(self, uuid: str, token: str, delay: int, error: JsonObject | None) -> Record:
        return await self._tracker.change(uuid, partial(leasing.release, token, delay, error))

    async def _take_all(self, dealer: Dealer, terms: _Terms, jobs: list[Job]) -> list[Claim]:
        """A claim that the worker won't hear of, or that a pause overtook, is taken back and uses no attempt."""
        tokens = [self._runtime.token(16) for _ in jobs]
        if terms.limit and terms.limit.rate:  # Other instances count on a permit being used by then, or never.
            terms = terms._replace(is_late=self._runtime.countdown(TAKER_PATIENCE))
        permits = await self._permits_for(dealer, terms, jobs, tokens)
        takings = [
            self._runtime.tasks.spawn(self._take(dealer, terms, *each), current_actor())
            for each in zip(jobs, tokens, permits, strict=False)
        ]
        if not takings:
            return []
        claims: list[Claim] = []
        try:
            await asyncio.wait(takings)
            taken = [claim for taking in takings if not taking.exception() and (claim := taking.result())]
            if taken and not await self.pauses.may_keep(terms.queue):
                return []
            claims = taken
            return claims or [claim for taking in takings if (claim := taking.result())]
        finally:
            for job, token, taking in zip(jobs, tokens, takings, strict=False):
                if all(claim.token != token for claim in claims):
                    self._runtime.tasks.spawn(self._take_back(job.key["uuid"], token, terms.length, taking))

    async def _permits_for(
        self, dealer: Dealer, terms: _Terms, jobs: list[Job], tokens: list[str]
    ) -> Sequence[Permit | None]:
        """One for each of the first few jobs. The others are put back."""
        if terms.limit is None:
            return [None] * len(jobs)
        permits: list[Permit] = []
        try:
            permits = await self._gates.of(terms.queue).take(terms.limit, list(zip(jobs, tokens, strict=True)))
        finally:
            for job in jobs[len(permits) :]:
                dealer.put_back(job)
        return permits

    async def _take(self, dealer: Dealer, terms: _Terms, job: Job, token: str, permit: Permit | None) -> Claim | None:
        def rule(record: Record | None, now: int) -> Record | None:
            return (
                record
                if terms.is_late()
                else leasing.claim(terms.queue, token, terms.length, record, now, terms.worker)
            )

        try:
            record = (await self._ledger.change(job.key["uuid"], rule, head=job.head, tied=permit is not None)).after
        except Overtaken:
            record = None
        except Unavailable:
            dealer.put_back(job)
            raise
        claim = Claim(record, token) if record and leasing.is_held_by(record, token) else None
        if permit and terms.limit:
            await self._gates.of(terms.queue).report(terms.limit, permit, is_used=claim is not None)
        if claim is None:
            dealer.put_back(job, lost=True)
        return claim

    async def _take_back(self, uuid: str, token: str, length: int, taking: asyncio.Task[Claim | None]) -> None:
        """It outlasts a store that is away, since that is the usual reason why a claim went unanswered."""
        await asyncio.wait([taking])
        if taking.cancelled() or not (taking.exception() or taking.result()):
            return
        give_up = self._runtime.uptime() + max(length, _TAKEN_BACK_WITHIN)
        for attempt in itertools.count(2):
            try:
                await self._unclaim(uuid, token)
                break
            except Unavailable:
                if self._runtime.uptime() > give_up:
                    raise
            await self._runtime.pause(attempt, most=0.5)

    async def _unclaim(self, uuid: str, token: str) -> None:
        head = await self._ledger.head(uuid)
        if head.item and not leasing.is_held_by(head.item, token):  # Its swap may still be on the way.
            head = await self._ledger.fence(uuid, max(self._runtime.clock(), head.stamp + 1), head)
        await self._ledger.change(uuid, partial(leasing.unclaim, token), head=head)

    def _committed_here(self, _: object, head: Head[Record]) -> None:
        work = head.item.work if head.item else None
        if work and work.priority and work.rank and (dealer := self._dealers.get((self, work.queue))):
            dealer.look_back_to(work.rank)


def _dealers(_: Runtime) -> LRUCache[tuple[Claims, str], Dealer]:
    return LRUCache(1000)
