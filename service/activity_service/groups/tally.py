"""Counts a group's members from its roll, and ends it. Nothing is ever added to a count, so none can drift.

The roll is counted in *buckets*, by the time at which members joined, and only those that changed are counted again.
Each bucket's counts are stored at a stamp that grows with them, so a writer who saw less can't put old ones back.
"""

import asyncio
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial

import msgspec
from msgspec.structs import astuple, replace

from activity_service.actors import acting
from activity_service.groups.roll import JOINED, PAGE, Roll, is_open, status_put
from activity_service.groups.tables import MEMBER, TALLY
from activity_service.journal.log import Entry
from activity_service.jsontext import dumps
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.runtime import Runtime
from activity_service.store import Bound, Put
from activity_service.times import SECOND
from activity_service.tracking import grouping, rules
from activity_service.tracking.notes import notes_with
from activity_service.tracking.record import OUTCOMES, Members, Record, uuid_of

_COUNT_EVERY = 1.0
_BUCKETS_A_DOUBLING = 8  # As a power of two.
_BUCKETS_AT_ONCE = 8
_read_counts = msgspec.json.Decoder(Members).decode

News = dict[str, list[Put]]
"""For each group that must be looked at, the new statuses of its members."""


class Tally:
    def __init__(self, runtime: Runtime, roll: Roll, requests: Ledger[Record]) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._roll = roll
        self._requests = requests
        self._waiting: News = {}
        self._resting: set[str] = set()
        requests.listeners.append(self._committed_here)

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        await asyncio.gather(*(self._take(group, puts) for group, puts in _news_in(entries).items()))

    async def count(self, group: str, borns: Iterable[int]) -> None:
        """Count the buckets of members who joined at these times. Then update the group, and end it if it is over."""
        buckets = sorted({bucket_of(group, born) for born in borns})
        for start in range(0, len(buckets), _BUCKETS_AT_ONCE):
            some = buckets[start : start + _BUCKETS_AT_ONCE]
            await self._store.write(await asyncio.gather(*(self._count_bucket(group, *bucket) for bucket in some)))
        parts = [astuple(_read_counts(row["counts"])) async for row in self._store.scan_all(TALLY, (group,))]
        members = Members(*map(sum, zip(*parts, strict=True)))
        with acting(None):
            record = await self._roll.read(group)
            if record and grouping.counted(record, members, 0) is not record:
                record = (await self._requests.change(record.uuid, partial(_counted, group, members))).after
            if record and record.life == group and grouping.is_over(record):
                await self._end(group)

    def _committed_here(self, entry: Entry, _: object) -> None:
        for group, puts in _news_in([entry]).items():
            self._waiting.setdefault(group, []).extend(puts)
            if group not in self._resting:
                self._resting.add(group)
                self._runtime.tasks.spawn(self._keep_counting(group))

    async def _keep_counting(self, group: str) -> None:
        """Whatever this fails at is left to `consume`."""
        try:
            while group in self._waiting:
                await asyncio.gather(
                    self._take(group, self._waiting.pop(group)), asyncio.sleep(_COUNT_EVERY * self._runtime.tick_scale)
                )
        finally:
            self._resting.remove(group)
            self._waiting.pop(group, None)

    async def _take(self, group: str, puts: list[Put]) -> None:
        await self._store.write(puts)
        await self.count(group, (int(put.key[1]) for put in puts))

    async def _count_bucket(self, group: str, start: int, end: int) -> Put:
        rows = self._store.scan_all(
            MEMBER, (group,), start=Bound((start,)), end=Bound((end,), inclusive=False), page=PAGE
        )
        members = _members_of(Counter([row["status"] async for row in rows]))
        return Put(TALLY, (group, start), {"counts": dumps(members)}, members.events)

    async def _end(self, group: str) -> None:
        """The group is closed, so the roll has all who can still commit. It ends only if each of them has ended."""
        statuses = Counter[str]()
        async for rows in self._roll.pages(group):
            statuses.update(row["status"] for row in rows if not is_open(row))
            unsure = list(filter(is_open, rows))
            for start in range(0, len(unsure), ROWS_A_READ):
                statuses.update(status for status, _ in await self._roll.settled(unsure[start : start + ROWS_A_READ]))
                if statuses[JOINED]:
                    return
        await self._requests.change(uuid_of(group), partial(_ended, group, _members_of(statuses)))


def bucket_of(group: str, born: int) -> tuple[int, int]:
    """Its start and end. Buckets last a second at first, and widen with the group's age, so that there are few."""
    origin = int(group.partition(":")[2])
    age = (born - origin) // SECOND
    width = 1 << max(0, max(0, age).bit_length() - _BUCKETS_A_DOUBLING)
    start = origin + age // width * width * SECOND
    return start, start + width * SECOND


def _news_in(entries: Sequence[Entry]) -> News:
    news: News = {group: [] for _, note in notes_with("groups", entries) for group in note.groups}
    for entry, note in notes_with("members", entries):
        for event in note.members:
            put = status_put(event.group, event.born, entry.subject, event.outcome or JOINED, event.had_secrets)
            news.setdefault(event.group, []).append(put)
    return news


def _members_of(statuses: Counter[str]) -> Members:
    ended = [statuses[outcome] for outcome in OUTCOMES]
    return Members(statuses[JOINED] + sum(ended), *ended)


def _counted(group: str, members: Members, record: Record | None, now: int) -> Record | None:
    return grouping.counted(record, members, now) if record and record.life == group else record


def _ended(group: str, members: Members, found: Record | None, now: int) -> Record | None:
    record = _counted(group, members, found, now)
    if not (record and record.life == group and record.group and record.in_flight):
        return record
    outcome, error = grouping.verdict(record.group)
    return rules.finish(replace(record, progress=100), now, outcome, error=error)
