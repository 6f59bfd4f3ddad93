"""The long work of groups: canceling the members of one that has stopped or ended, and filling a retry.

A change to a group leaves a chore, at once and again from the journal. The holder of the chore's shard then works
through the roll, a page at a time. It keeps its place only in memory, since all of it is safe to repeat.
"""

import asyncio
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

from activity_service.errors import Conflict
from activity_service.followers.followers import Duty, SharedScan, skipping
from activity_service.followers.leases import ShardLease
from activity_service.groups.retries import GroupRetries
from activity_service.groups.roll import JOINED, Roll, is_open
from activity_service.groups.tables import CHORE, MEMBER, TALLY
from activity_service.groups.tally import Tally
from activity_service.journal.log import Entry
from activity_service.ledger.rows import ROWS_A_READ
from activity_service.runtime import Runtime
from activity_service.store import Bound, Delete, Put, Row
from activity_service.store.namespaced import unqualified
from activity_service.tracking import grouping, rules
from activity_service.tracking.index.keys import group_line
from activity_service.tracking.notes import notes_with
from activity_service.tracking.record import CANCELED, RUNNING, Record, uuid_of
from activity_service.tracking.tracker import Tracker

NAME = "groups"
_PAGE = 8 * ROWS_A_READ
_MOST_CHORES = 1000
_SWEPT = ":swept"
"""A change may commit after a sweep with a later stamp. Under one key, the sweep's chore would hide the change's."""


@dataclass
class Progress:
    start: Bound | None = None
    is_through: bool = False
    running: list[Row] = field(default_factory=list)
    """Jobs that may finish their attempt. They are canceled if they come back for another."""


class Chores:
    def __init__(self, runtime: Runtime, tracker: Tracker, roll: Roll, tally: Tally, retries: GroupRetries) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._tracker = tracker
        self._roll = roll
        self._tally = tally
        self._retries = retries
        tracker.ledger.listeners.append(self._committed_here)

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        await self._store.write(self._puts(entries))

    async def step(self, group: str, progress: Progress) -> None:
        record = await self._roll.read(group)
        if not grouping.lets_members_start(record):
            await self._cancel_some(group, record, progress)
        elif record and record.group and record.group.source:
            rows = await self._page(record.group.source, progress)
            await self._retries.add(record, record.group, rows)
            if len(rows) < _PAGE:
                await self._retries.seal(group)
            _pass(rows, progress)
        else:
            progress.is_through = True
        if progress.is_through and not progress.running:
            await self._tracker.slots.advance(group_line(group))

    async def sweep(self, rows: list[Row]) -> None:
        """Takes rows of rolls. It does what a journal that was lost would have, and removes the rolls of the gone."""
        groups: dict[str, list[Row]] = {}
        for row in rows:
            groups.setdefault(row["life"], []).append(row)
        now, settled = self._runtime.clock(), self._runtime.clock() - self._runtime.settle
        for group, own in groups.items():
            record = await self._roll.read(group)
            old = [row for row in own if row["status"] or row["born"] < settled]  # The others may be about to commit.
            in_flight = any(status == JOINED for status, _ in await self._roll.settled(old))
            if in_flight and not grouping.lets_members_start(record):
                await self._store.write([self._put(group + _SWEPT, now)])
            elif record is None:
                await self._store.write([Delete(MEMBER, MEMBER.key_of(row), max(now, row["born"] + 9)) for row in old])
            if record and record.group and (record.in_flight or record.group.members.in_flight):
                await self._tally.count(group, (row["born"] for row in own))

    async def sweep_tallies(self, rows: list[Row]) -> None:
        gone = {group for group in {row["life"] for row in rows} if await self._roll.read(group) is None}
        now = self._runtime.clock()
        await self._store.write([Delete(TALLY, TALLY.key_of(row), now) for row in rows if row["life"] in gone])

    async def sweep_groups(self, rows: list[Row]) -> None:
        """Takes rows of requests, for the groups that nothing else would look at again."""
        for row in rows:
            record = self._tracker.ledger.parse(row).item if '"group":' in row["document"] else None
            if record and record.group and record.in_flight:
                await self._store.write([self._put(record.life + _SWEPT, self._runtime.clock())])
                await self._tally.count(record.life, ())

    def _committed_here(self, entry: Entry, _: object) -> None:
        if puts := self._puts([entry]):
            self._runtime.tasks.spawn(self._store.write(puts))

    def _puts(self, entries: Sequence[Entry]) -> list[Put]:
        return [self._put(group, entry.stamp) for entry, note in notes_with("groups", entries) for group in note.groups]

    def _put(self, group: str, stamp: int) -> Put:
        return Put(CHORE, (zlib.crc32(group.encode()) % self._store.shards, group), {"stamp": stamp}, stamp)

    async def _page(self, group: str, progress: Progress) -> list[Row]:
        return await self._store.scan(MEMBER, (group,), limit=_PAGE, start=progress.start)

    async def _cancel_some(self, group: str, record: Record | None, progress: Progress) -> None:
        rows = progress.running if progress.is_through else await self._page(group, progress)
        unsure, running = list(filter(is_open, rows)), list[Row]()
        for start in range(0, len(unsure), ROWS_A_READ):
            some = unsure[start : start + ROWS_A_READ]
            members = [member for _, member in await self._roll.settled(some)]
            left = await asyncio.gather(*(self._cancel(member, record) for member in members))
            running += (row for row, is_left in zip(some, left, strict=True) if is_left)
        if progress.is_through:
            progress.running = running
        else:
            progress.running += running
            _pass(rows, progress)

    async def _cancel(self, member: Record | None, group: Record | None) -> bool:
        """True for a job that is left to finish its attempt."""
        if member is None:
            return False
        rule = partial(_called_off, member.life, group)
        if rule(member, self._runtime.clock()) is not member:
            member = (await self._tracker.ledger.change(member.uuid, rule)).after
        return bool(member and member.in_flight and member.work)


def chores_duty(runtime: Runtime, chores_of: Callable[[str], Chores]) -> Duty:
    """The chores of all namespaces share their partitions. Each takes a step in turn, so that none holds up another."""
    scan = SharedScan(lambda shards: runtime.whole.scan(CHORE, (shards,), limit=_MOST_CHORES))
    under_way: WeakKeyDictionary[ShardLease, dict[tuple[str, int], Progress]] = WeakKeyDictionary()

    async def take_steps(lease: ShardLease) -> bool:
        now, earlier, more = runtime.clock(), under_way.get(lease, {}), False
        keys = [(row["life"], row["stamp"]) for row in await scan(lease.shard)]
        under_way[lease] = {key: earlier.get(key) or Progress() for key in keys}
        for (stored, stamp), progress in under_way[lease].items():
            namespace, group = unqualified(stored.removesuffix(_SWEPT))
            with skipping(NAME, uuid_of(group)), suppress(Conflict):  # A line is full, or the retry has been closed.
                await chores_of(namespace).step(group, progress)
                more |= not progress.is_through
                if progress.is_through and not progress.running:
                    await runtime.whole.write([Delete(CHORE, (lease.shard, stored), stamp)])
        lease.checkpoints[NAME] = now
        return more

    return Duty(NAME, 1.0, take_steps)


def _pass(rows: list[Row], progress: Progress) -> None:
    progress.start, progress.is_through = MEMBER.after(rows[-1]) if rows else None, len(rows) < _PAGE


def _called_off(life: str, group: Record | None, member: Record | None, now: int) -> Record | None:
    is_stopping = group is not None and group.in_flight
    if not (member and member.life == life and member.in_flight) or (is_stopping and member.status(now) == RUNNING):
        return member
    how = (
        "stopped"
        if is_stopping
        else "was deleted"
        if group is None
        else "was canceled"
        if group.outcome == CANCELED
        else "failed"
    )
    return rules.finish(member, now, CANCELED, error={"code": "group_stopped", "message": f"Its group {how}."})
