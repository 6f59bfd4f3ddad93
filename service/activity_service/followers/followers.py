"""Shares the shards among all processes that follow, and runs every duty for the shards that this one holds."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import structlog
from prometheus_client import Counter, Gauge

from activity_service.errors import OutOfMemory, Unavailable
from activity_service.followers.clocks import ClockWatch, Renewals
from activity_service.followers.leases import LEASE_TIME, ShardLease, checkpoints_of, lease_rows
from activity_service.followers.tables import MEMBER
from activity_service.jsontext import JsonObject
from activity_service.runtime import Runtime, cancel, repeat
from activity_service.store import Delete, Put, Row
from activity_service.store.grouping import Grouper
from activity_service.times import SECOND

log = structlog.get_logger()

LAG = Gauge(
    "activity_follower_lag_seconds",
    "The age of a duty's oldest checkpoint, over all shards.",
    ["duty"],
    multiprocess_mode="livemostrecent",
)
SHARDS_HELD = Gauge("activity_follower_shards", "Shards that this instance follows.", multiprocess_mode="livesum")
SKIPPED = Counter("activity_follower_skipped", "Items that a duty could not handle, and passed over.", ["duty"])

FOLLOWER = "follower"
_TICK = 2.0


@dataclass(frozen=True)
class Duty:
    name: str
    every: float
    run: Callable[[ShardLease], Awaitable[bool]]
    """Does a bounded amount of work, and returns True if more is waiting."""
    alone: bool = False
    """Runs once for the whole cluster, with the holder of shard 0."""
    timed: bool = True
    """Its checkpoint is the time up to which its work is done, and so shows its lag."""
    report: Callable[[Sequence[JsonObject]], None] | None = None
    """Is shown the checkpoints of all shards, for metrics of its own."""


class SharedScan:
    """A duty wakes for all its shards at once, so one statement can read them all."""

    def __init__(self, scan: Callable[[list[int]], Awaitable[list[Row]]]) -> None:
        self._scan = scan
        self._grouper = Grouper(self._scan_group)

    async def __call__(self, shard: int) -> list[Row]:
        return await self._grouper.submit(shard)

    async def _scan_group(self, shards: list[int]) -> list[list[Row]]:
        rows = await self._scan(shards)
        return [[row for row in rows if row["shard"] == shard] for shard in shards]


@contextmanager
def skipping(duty: str, subject: str) -> Iterator[None]:
    """One bad item must not stall a shard. A store that is away, or a lack of memory, is no fault of the item's."""
    try:
        yield
    except Unavailable:
        raise
    except MemoryError:
        raise OutOfMemory from None
    except Exception:
        SKIPPED.labels(duty).inc()
        log.exception("Passed over an item", duty=duty, subject=subject)


class Followers:
    def __init__(self, runtime: Runtime, duties: Sequence[Duty]) -> None:
        self._runtime = runtime
        self._store = runtime.whole
        self._duties = duties
        self._held: dict[int, tuple[ShardLease, list[asyncio.Task[None]]]] = {}
        self._rows: dict[int, Row] = {}
        self._ticking: asyncio.Task[None] | None = None
        self._turn = asyncio.Lock()
        self._members: Renewals[str] = Renewals(runtime)
        self._leases: Renewals[int] = Renewals(runtime)
        self._clock_watch = ClockWatch(runtime)
        self._stamp = 0
        self._me = runtime.instance + "+"  # Without this mark, release 1.1 would take it for one of 1.0.

    def start(self) -> None:
        self._ticking = self._runtime.tasks.spawn(repeat("leases", _TICK * self._runtime.tick_scale, self._tick))

    async def stop(self) -> None:
        """Hand the shards back, so that no other follower has to wait for the leases to run out."""
        if self._ticking is None:
            return
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(3), self._turn:
                await cancel(self._ticking)
                await asyncio.gather(*map(self._give_up, list(self._held)))
                await self._store.write([Delete(MEMBER, (FOLLOWER, self._me), self._next_stamp())])
        await cancel(self._ticking, *(task for _, tasks in self._held.values() for task in tasks))

    async def _tick(self) -> None:
        async with self._turn:
            try:
                share, self._rows = await asyncio.gather(self._fair_share(), lease_rows(self._store))
                await asyncio.gather(*map(self._renew, list(self._held)))
                await self._balance(share)
            finally:
                self._report()

    async def _fair_share(self) -> int:
        now, me = self._runtime.clock(), self._me
        values = {"until": now + LEASE_TIME, "format": self._store.latest_format}
        await self._store.write([Put(MEMBER, (FOLLOWER, me), values, self._next_stamp(), 60)])
        others = {row["id"]: row["until"] async for row in self._store.scan_all(MEMBER, (FOLLOWER,)) if row["id"] != me}
        alive = self._members.alive(others)
        self._clock_watch.check(self._members.largest_difference())
        return math.ceil(self._store.shards / (len(alive) + 1))

    def _next_stamp(self) -> int:
        self._stamp = max(self._stamp + 1, self._runtime.clock())
        return self._stamp

    async def _renew(self, shard: int) -> None:
        lease, tasks = self._held[shard]
        lease.recognise(self._rows.get(shard))
        if not await lease.hold():
            del self._held[shard]
            await cancel(*tasks)

    async def _balance(self, share: int) -> None:
        taken = self._leases.alive({shard: row["until"] for shard, row in self._rows.items()})
        free = [shard for shard in range(self._store.shards) if shard not in self._held and shard not in taken]
        self._runtime.random.shuffle(free)
        wanted, surplus = free[: max(0, share - len(self._held))], list(self._held)[share:]
        await asyncio.gather(*map(self._take, wanted), *map(self._give_up, surplus))

    async def _take(self, shard: int) -> None:
        lease = ShardLease(self._runtime, shard, self._rows.get(shard))
        if await lease.hold():
            duties = [duty for duty in self._duties if shard == 0 or not duty.alone]
            scale = self._runtime.tick_scale
            chores = (repeat(duty.name, duty.every * scale, partial(duty.run, lease)) for duty in duties)
            self._held[shard] = lease, [self._runtime.tasks.spawn(chore) for chore in chores]

    async def _give_up(self, shard: int) -> None:
        lease, tasks = self._held.pop(shard)
        await cancel(*tasks)
        await lease.release()

    def _report(self) -> None:
        SHARDS_HELD.set(len(self._held))
        now = self._runtime.clock()
        checkpoints = [
            self._held[shard][0].checkpoints if shard in self._held else checkpoints_of(self._rows.get(shard))
            for shard in range(self._store.shards)
        ]
        for duty in self._duties:
            if duty.report:
                duty.report(checkpoints)
            if duty.timed:
                oldest = min(of.get(duty.name, self._store.created) for of in checkpoints[: 1 if duty.alone else None])
                LAG.labels(duty.name).set(max(0, now - oldest) / SECOND)
