"""Shard leases: who follows a shard of the journal, and how far each duty has come."""

import asyncio

import msgspec

from activity_service.followers.tables import SHARD_LEASE
from activity_service.jsontext import JsonObject, dumps
from activity_service.runtime import Runtime
from activity_service.store import Row, Swap, Tables
from activity_service.times import SECOND

LEASE_TIME = 6 * SECOND


class ShardLease:
    """A duty moves its checkpoint in `checkpoints` once the work before it is done. Each renewal stores them all.

    A lease only saves double work. A follower may run on after losing it, so every effect is idempotent.
    """

    def __init__(self, runtime: Runtime, shard: int, row: Row | None) -> None:
        self.shard = shard
        self.checkpoints = checkpoints_of(row)
        self.until = 0
        self._runtime = runtime
        self._ticket: str | None = row["ticket"] if row else None
        self._turn = asyncio.Lock()

    @property
    def is_held(self) -> bool:
        return self._runtime.clock() < self.until

    async def hold(self) -> bool:
        """Take or renew the lease. False once it is another's, or may be."""
        until = self._runtime.clock() + LEASE_TIME
        async with self._turn:
            outcome = await self._save(until)
        if outcome is Swap.APPLIED:
            self.until = until
        return outcome is not Swap.LOST and self.is_held

    async def save(self) -> bool:
        """Tables the checkpoints at once. True only if the lease was still this follower's."""
        async with self._turn:
            return self.is_held and await self._save(self.until) is Swap.APPLIED

    async def release(self) -> None:
        self.until = 0
        async with self._turn:
            await self._save(0)

    def recognise(self, row: Row | None) -> None:
        """A renewal whose outcome was unknown may have applied."""
        if row and row["holder"] == self._runtime.instance:
            self._ticket = row["ticket"]

    async def _save(self, until: int) -> Swap:
        ticket = self._runtime.token()
        row = {
            "ticket": ticket,
            "holder": self._runtime.instance,
            "until": until,
            "checkpoints": dumps(self.checkpoints),
        }
        outcome = await self._runtime.store.swap(SHARD_LEASE, (self.shard,), self._ticket, row)
        if outcome is Swap.APPLIED:
            self._ticket = ticket
        return outcome


async def lease_rows(store: Tables) -> dict[int, Row]:
    """By shard. One that was never leased has none."""
    return {row["shard"]: row for row in await store.get_many(SHARD_LEASE, range(store.shards))}


def checkpoints_of(row: Row | None) -> JsonObject:
    return msgspec.json.decode(row["checkpoints"], type=dict) if row else {}
