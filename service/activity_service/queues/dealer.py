"""Finds one queue's due work for all the claimers in this process, and gives each of them other jobs."""

import asyncio
import itertools
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import NamedTuple

from cachetools import TTLCache

from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.queues.leasing import is_claimable
from activity_service.runtime import Runtime
from activity_service.store import Bound, Key, Row
from activity_service.store.grouping import Grouper
from activity_service.times import SECOND
from activity_service.tracking.grouping import lets_members_start
from activity_service.tracking.index.keys import queue_index, timer_value
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.parents import Parents
from activity_service.tracking.record import INITIATED, Record
from activity_service.tracking.tables import REQUEST_INDEX

_MOST_A_ROUND = 200
_MOST_BYTES_A_ROUND = 8 * 1024 * 1024
_READ_AT_ONCE = 40
_LONGEST_STRIDE = 128
_MEMORY = 10 * SECOND
_FLOOR_LASTS = SECOND
_WARY_FOR = SECOND


class Job(NamedTuple):
    key: Row
    head: Head[Record]


class Dealer:
    """Claimers that come together share one scan, and no two of them are sent for the same job.

    Other processes scan the same keys. For a while after losing a job to one, this picks among the oldest at random.
    """

    def __init__(self, runtime: Runtime, ledger: Ledger[Record], repair: Repair, parents: Parents, queue: str) -> None:
        self._parents = parents
        self._runtime = runtime
        self._ledger = ledger
        self._repair = repair
        self._queue = queue
        self._rounds: Grouper[int, list[Job]] = Grouper(self._deal)
        self._spent: TTLCache[Key, bool] = TTLCache(20_000, _MEMORY, timer=runtime.uptime)
        self._floor = ""
        self._floor_until = 0
        self._wary_until = 0

    async def jobs(self, count: int) -> list[Job]:
        """Pass each to `put_back` unless it is then claimed."""
        dealing = self._rounds.submit(count)
        try:
            return await asyncio.shield(dealing)
        except asyncio.CancelledError:
            dealing.add_done_callback(self._put_all_back)
            raise

    def put_back(self, job: Job, *, lost: bool = False) -> None:
        self._spent.pop(_identity(job.key), None)
        self._floor = min(self._floor, job.key["key_value"])
        if lost:
            self._wary_until = self._runtime.uptime() + _WARY_FOR

    def look_back_to(self, rank: int) -> None:
        """A job with a head start has its key among those of work that is long done."""
        self._floor = min(self._floor, timer_value(rank))

    def _put_all_back(self, dealt: asyncio.Future[list[Job]]) -> None:
        for job in () if dealt.cancelled() or dealt.exception() else dealt.result():
            self.put_back(job)

    async def _deal(self, counts: list[int]) -> list[list[Job]]:
        """Scans begin at a floor, past the tombstones of finished work. It is only a guess, so it is soon dropped."""
        wanted, now = min(sum(counts), max(_MOST_A_ROUND, len(counts))), self._runtime.uptime()
        trusted_until, self._floor_until = self._floor_until, 0
        found = await self._find(wanted, self._floor) if now < trusted_until else []
        if not found:
            found, trusted_until = await self._find(wanted, ""), now + _FLOOR_LASTS
        self._floor_until = trusted_until if found else 0
        self._spent.update((_identity(job.key), True) for job in found)
        hands: list[list[Job]] = [[] for _ in counts]
        turns = (hand for turn in range(max(counts)) for hand, count in zip(hands, counts, strict=True) if turn < count)
        for job, hand in zip(found, turns, strict=False):
            hand.append(job)
        return hands

    async def _find(self, wanted: int, floor: str) -> list[Job]:
        now = self._runtime.clock()
        window = wanted if self._runtime.uptime() >= self._wary_until else 4 * wanted + 16
        found: dict[str, Job] = {}
        stride = 0
        self._floor = timer_value(now - self._runtime.settle)
        async with aclosing(self._keys(floor, now, window)) as batches:
            async for keys in batches:
                self._floor = min(self._floor, keys[0]["key_value"])
                if window > wanted:
                    keys[:window] = self._runtime.random.sample(keys[:window], len(keys[:window]))
                rest = iter(keys)
                while group := list(itertools.islice(rest, max(stride, min(_READ_AT_ONCE, wanted - len(found))))):
                    heads = await self._heads_of(group, max(stride, ROWS_A_READ))
                    jobs = await self._allowed(self._verify(group, heads))
                    found |= itertools.islice(jobs.items(), wanted - len(found))
                    stride = 0 if jobs else _next_stride(heads)
                    if len(found) == wanted or sum(job.head.size for job in found.values()) > _MOST_BYTES_A_ROUND:
                        return sorted(found.values(), key=lambda job: _place(job.key))
        return sorted(found.values(), key=lambda job: _place(job.key))

    async def _heads_of(self, keys: list[Row], at_once: int) -> dict[str, Head[Record]]:
        """A job that this process enqueued needs no read, since the claim's swap checks the copy."""
        copies = {key["uuid"]: self._ledger.copy_of(key["uuid"]) for key in keys}
        unsure = [key["uuid"] for key in keys if (copies[key["uuid"]] or Head()).stamp != key["stamp"]]
        return {uuid: head for uuid, head in copies.items() if head} | await self._ledger.heads(unsure, at_once)

    async def _keys(self, floor: str, now: int, wanted: int) -> AsyncGenerator[list[Row]]:
        """The due keys of all shards that are not spent, oldest first."""
        store = self._runtime.store
        partitions = queue_index(self._queue), INITIATED, range(store.shards), 0
        start, end = Bound((floor,)) if floor else None, Bound((timer_value(now),))
        limit = 2 * wanted // store.shards + 6
        while True:
            rows = await store.scan(REQUEST_INDEX, partitions, limit=limit, start=start, end=end)
            horizon = min(map(_place, REQUEST_INDEX.cut_off(rows, limit)), default=None)
            reached = (row for row in rows if horizon is None or _place(row) <= horizon)
            if keys := sorted((row for row in reached if _identity(row) not in self._spent), key=_place):
                yield keys
            if horizon is None:
                return
            start, limit = Bound(horizon, inclusive=False), min(4 * limit, _MOST_A_ROUND)

    def _verify(self, keys: list[Row], heads: dict[str, Head[Record]]) -> dict[str, Job]:
        now, jobs, stale = self._runtime.clock(), {}, []
        for key in keys:
            head = heads[key["uuid"]]
            due = head.item and head.item.work and head.item.in_flight and head.item.work.rank
            if head.item and due and timer_value(due) == key["key_value"]:
                if is_claimable(head.item, self._queue, now):
                    jobs[key["uuid"]] = Job(key, head)
            else:
                stale.append(key)
                if key["stamp"] <= head.stamp:  # Otherwise its writer may yet commit.
                    self._spent[_identity(key)] = True
        self._repair.check_later(stale, heads)
        return jobs

    async def _allowed(self, jobs: dict[str, Job]) -> dict[str, Job]:
        """Without the members of groups that have stopped or ended, which are about to be canceled."""
        groups = {
            uuid: job.head.item.membership.group
            for uuid, job in jobs.items()
            if job.head.item and job.head.item.membership
        }
        for group in dict.fromkeys(groups.values()):
            if not lets_members_start(await self._parents.read(group)):
                self._spent.update(
                    (_identity(jobs.pop(uuid).key), True) for uuid, its in groups.items() if its == group
                )
        return jobs


def _next_stride(heads: dict[str, Head[Record]]) -> int:
    """After keys that all led nowhere, more are read at once: thousands may have come back from a replica."""
    largest = max(head.size for head in heads.values())
    return min(10 * len(heads), _LONGEST_STRIDE, _MOST_BYTES_A_ROUND // (largest + 1))


def _place(key: Row) -> Key:
    return key["key_value"], key["recency"], key["uuid"], key["expires"]


def _identity(key: Row) -> Key:
    """A key that is written again has a new stamp."""
    return key["uuid"], key["key_value"], key["stamp"]
