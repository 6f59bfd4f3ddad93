"""Slow walks over whole tables, for what the journal can't find. Each shard's holder walks its part of each."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from activity_service.followers.followers import Duty, skipping
from activity_service.followers.leases import ShardLease
from activity_service.runtime import Runtime
from activity_service.store import Row, Table, TablePart
from activity_service.times import SECOND

NAME = "sweep"
_REST = 4  # It rests this many times as long as it works.


Examine = Callable[[list[Row]], Awaitable[object]]


class Stage(NamedTuple):
    table: Table
    examine: Examine
    page: int = 100


def in_turn(*steps: Examine) -> Examine:
    async def examine(rows: list[Row]) -> None:
        for step in steps:
            await step(rows)

    return examine


class Sweep:
    """One stage's duty. Its checkpoint is when its last walk began and, until that walk ends, how far it has come."""

    def __init__(self, runtime: Runtime, stage: Stage) -> None:
        # No longer than the journal, so that a sweep is always due after an outage that outlasted it.
        seconds = min(runtime.settings.sweep_interval, runtime.settings.journal_retention)
        self.duty = Duty(f"{NAME}:{stage.table.name}", min(5, seconds), self._step, timed=False)
        self._runtime = runtime
        self._store = runtime.whole
        self._stage = stage
        self._interval = seconds * SECOND
        self._turn = asyncio.Lock()

    async def _step(self, lease: ShardLease) -> bool:
        name, now = self.duty.name, self._runtime.clock()
        began, after = lease.checkpoints.get(name, (self._store.created, None))
        if after is None:
            if began - self._runtime.skew <= now < began + self._interval:
                return False
            began = now
        table, examine, page = self._stage
        async with self._turn:  # A process works on one of its shards at a time.
            working = self._runtime.uptime()
            part = TablePart(lease.shard, self._store.shards)
            rows = await self._store.walk(table, after=after and tuple(after), limit=page, part=part)
            with skipping(NAME, table.name):
                await examine(rows)
            lease.checkpoints[name] = began, table.key_of(rows[-1]) if len(rows) == page else None
            if rows:
                await asyncio.sleep(min(5, _REST * (self._runtime.uptime() - working) / SECOND))
        return len(rows) == page
