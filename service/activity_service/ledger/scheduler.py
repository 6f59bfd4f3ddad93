"""Acts on each record of a kind when its time comes. Triggers and monitors stand on it."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Generic, TypeVar

from activity_service.followers.clocks import report_fault
from activity_service.followers.followers import Duty, skipping
from activity_service.followers.leases import ShardLease
from activity_service.ledger.kinds import Effects, Step
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.ledger.rebuild import Rebuild
from activity_service.ledger.strays import Strays
from activity_service.ledger.tables import ALL, DUE
from activity_service.runtime import Runtime
from activity_service.store import Bound, Delete, Key, Put, Row, Table, Tables
from activity_service.store.namespaced import in_namespace

_BATCH = 16


class Scheduled(Plain, frozen=True, kw_only=True):
    name: str
    due: int | None = None


S = TypeVar("S", bound=Scheduled)


def keys_of(item: Scheduled | None) -> list[Key]:
    if item is None:
        return []
    return [(ALL, 0, item.name), *([(DUE, item.due, item.name)] if item.due else [])]


class _Listings(Effects):
    """As with a request's keys, the index may hold too much and never too little."""

    def __init__(self, index: Table, old: list[Key], new: list[Key], stamp: int) -> None:
        self._puts = [Put(index, key, {"stamp": stamp}, stamp) for key in new if key not in old]
        self._deletes = [Delete(index, key, stamp) for key in old if key not in new]

    def puts(self, entry: Put) -> list[Put]:
        return [entry, *self._puts]

    def deletes(self) -> list[Delete]:
        return self._deletes


class ScheduledKind(PlainKind[S]):
    index: Table

    def effects(self, subject: str, steps: Sequence[Step[S]], stamp: int) -> Effects:
        return _Listings(self.index, keys_of(steps[0].before), keys_of(steps[-1].after), stamp)


async def listed(store: Tables, index: Table, ledger: Ledger[S], after: str | None, count: int) -> list[S]:
    """At least `count` if there are that many, by name."""
    found: list[S] = []
    while len(found) < count:
        start = None if after is None else Bound((0, after), inclusive=False)
        if not (names := [row["name"] for row in await store.scan(index, (ALL,), limit=50, start=start)]):
            break
        found += (head.item for head in (await ledger.heads(names)).values() if head.item)
        after = names[-1]
    return found


class Scheduler(ABC, Generic[S]):
    """The part of one namespace."""

    def __init__(self, runtime: Runtime, ledger: Ledger[S], index: Table) -> None:
        self.rebuild = Rebuild(runtime, ledger, self._puts_of)
        self.strays = Strays(runtime, ledger, index, lambda item: keys_of(item).__contains__)
        self._runtime = runtime
        self._ledger = ledger
        self._index = index

    @abstractmethod
    async def _act(self, item: S) -> None:
        """Do what is due, and then move `due` on. Two followers may do this at once."""

    @abstractmethod
    def _planned(self, item: S, after: int) -> S:
        """The item, due for its first tick after this time."""

    async def _pass_over(self, item: S) -> None:
        await self._move_on(item)

    async def handle(self, row: Row, *, enabled: bool) -> None:
        """A key that has come due. The ticks of a disabled namespace pass with nothing done."""
        item = (await self._ledger.head(row["name"])).item
        if item and item.due == row["due"]:
            await (self._act(item) if enabled else self._pass_over(item))
        else:
            await self.strays.check([row])

    async def _move_on(self, item: S, after: int | None = None) -> bool:
        """Plan the next tick, counting from `after` or else from the write's own stamp.

        If this clock is fast, that stamp lies in the future. Other instances see that, and plan again.
        """

        def rule(found: "S | None", now: int) -> "S | None":
            since = max(item.due or 0, now) if after is None else after
            return self._planned(found, since) if found and found.due == item.due else found

        return (await self._ledger.change(item.name, rule)).changed

    async def bring_back(self, row: Row, now: int) -> None:
        item = (await self._ledger.head(row["name"])).item
        if item and item.due == row["due"]:
            due = self._planned(item, now + self._runtime.skew).due
            if due and due < row["due"] and await self._move_on(item, now):
                report_fault(f"a {self._ledger.kind.name}'s next run lay too far ahead", row["stamp"] - now)

    def _puts_of(self, item: S, stamp: int) -> list[Put]:
        return [Put(self._index, key, {"stamp": stamp}, stamp) for key in keys_of(item)]


class Ticks:
    """The duties that watch one index for all namespaces, and hand each key to its own `Scheduler`."""

    def __init__(
        self,
        runtime: Runtime,
        index: Table,
        names: tuple[str, str],
        scheduler_of: Callable[[str], Scheduler[Any]],
        is_enabled: Callable[[str], Awaitable[bool]],
    ) -> None:
        self._name, replanning = names
        self.duties = [
            Duty(self._name, 1.0, self._run_due, alone=True),
            Duty(replanning, 20.0, self._replan, alone=True, timed=False),
        ]
        self._runtime = runtime
        self._index = index
        self._scheduler_of = scheduler_of
        self._is_enabled = is_enabled
        self._resume: Bound | None = None

    async def _run_due(self, lease: ShardLease) -> bool:
        now, start, self._resume = self._runtime.clock(), self._resume, None
        rows = await self._runtime.whole.scan(self._index, (DUE,), limit=_BATCH, start=start, end=Bound((now,)))
        await asyncio.gather(*(self._handle(*in_namespace(self._index, row)) for row in rows))
        if len(rows) < _BATCH:
            lease.checkpoints[self._name] = now
            return False
        self._resume = self._index.after(rows[-1])
        return True

    async def _handle(self, namespace: str, row: Row) -> None:
        with skipping(self._name, row["name"]):
            await self._scheduler_of(namespace).handle(row, enabled=await self._is_enabled(namespace))

    async def _replan(self, _: ShardLease) -> bool:
        """Bring back the ticks that a fast clock counted from a time that is still to come."""
        async for stored in self._runtime.whole.scan_all(self._index, (DUE,)):
            if stored["stamp"] > (now := self._runtime.clock()) + self._runtime.skew:
                namespace, row = in_namespace(self._index, stored)
                with skipping(self._name, row["name"]):
                    await self._scheduler_of(namespace).bring_back(row, now)
        return False
