"""Reads every shard of the journal as it is written, for as long as someone in this process is watching."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from activity_service.followers.followers import skipping
from activity_service.followers.leases import checkpoints_of, lease_rows
from activity_service.journal.checkpoints import NAME as READER
from activity_service.journal.log import Entry, Journal
from activity_service.runtime import Runtime, repeat
from activity_service.times import MINUTE, SECOND

Listener = Callable[[Entry, bool], None]
"""Takes an entry, and whether it is told of it for the last time. It may be told of it several times before that."""

TICK = 0.1
_OVERLAP = 4 * SECOND // 10
_LONGEST_STEP = 5 * SECOND
_REST_PER_WORK = 4
_LONGEST_REST = 2.0
_LINGER = 10.0


class Tail:
    """A fast cursor reads up to the present, and misses an entry that lands late. A slow one misses nothing.

    A swap that hangs may apply at any time until a follower has fenced it. So a third cursor reads the past, from
    where the followers stood up to where the slow one began.
    """

    def __init__(self, runtime: Runtime, journal: Journal, open_namespace: Callable[[str], object]) -> None:
        """`open_namespace` makes sure that a namespace's listeners are there."""
        self.listeners: dict[tuple[str, str], list[Listener]] = {}
        self.pollers = 0
        self._open_namespace = open_namespace
        self._runtime = runtime
        self._journal = journal
        self._watchers = 0
        self._cursors: list[asyncio.Task[None]] = []
        self._lingering: asyncio.TimerHandle | None = None
        self._fast = self._slow = self._began = 0
        self._past: int | None = None

    def listen(self, namespace: str, kind: str, listener: Listener) -> None:
        self.listeners.setdefault((namespace, kind), []).append(listener)

    @property
    def running(self) -> bool:
        return bool(self._cursors)

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Inside this block, call `place` and then read. Every write that the read misses reaches the listeners."""
        if self._lingering:
            self._lingering.cancel()
        if not self._cursors:
            self._start()
        self._watchers += 1
        try:
            yield
        finally:
            self._watchers -= 1
            if not self._watchers:
                self._lingering = asyncio.get_running_loop().call_later(_LINGER, self.stop)

    def stop(self) -> None:
        while self._cursors:
            self._cursors.pop().cancel()

    async def place(self) -> None:
        """Note where the followers stand. Later they may have passed a write that the watcher's first read missed."""
        if self.running and self._past is None:
            store = self._runtime.store
            rows, start = await lease_rows(store), store.created - self._runtime.settle
            stand = min(int(checkpoints_of(rows.get(shard)).get(READER, start)) for shard in range(store.shards))
            self._past = stand if self._past is None else self._past

    def _start(self) -> None:
        self._fast = self._runtime.clock()
        self._slow = self._began = self._fast - self._runtime.settle
        self._past = None
        chores = (
            repeat("fast cursor", TICK, self._read_fast),
            repeat("slow cursor", 5 * TICK, self._read_slow),
            repeat("past cursor", 5 * TICK, self._read_past),
        )
        self._cursors = [self._runtime.tasks.spawn(chore) for chore in chores]

    async def _read_fast(self) -> None:
        now = self._runtime.clock()
        await self._tell(max(self._fast, now - SECOND) - _OVERLAP, now + self._runtime.skew, last=False)
        self._fast = now

    async def _read_slow(self) -> bool:
        settled = self._runtime.clock() - self._runtime.settle
        if self._slow > settled + self._runtime.skew:  # The clock was set back.
            self._slow = settled - MINUTE
        self._slow = await self._step(self._slow, settled)
        return self._slow < settled

    async def _read_past(self) -> bool:
        """The followers may be hours behind, so it rests between steps."""
        await self.place()
        if self._past is None or self._past >= self._began:
            return False
        since = self._runtime.uptime()
        self._past = await self._step(self._past, self._began)
        await asyncio.sleep(min(_LONGEST_REST, _REST_PER_WORK * (self._runtime.uptime() - since) / SECOND))
        return True

    async def _step(self, after: int, end: int) -> int:
        """Tell of the next few settled entries, and return the stamp that they reach."""
        after = max(after, end - self._runtime.settings.journal_retention * SECOND)
        if after < end - MINUTE:  # Short steps through empty hours would delay the news.
            after = await self._journal.silent_through(after, end)
        until = min(end, after + _LONGEST_STEP)
        if until > after:
            await self._tell(after, until, last=True)
        return max(after, until)

    async def _tell(self, after: int, until: int, *, last: bool) -> None:
        for entry in (each.meant for each in await self._journal.read_across(after, until, hasty=not last)):
            self._open_namespace(entry.namespace)
            for listener in self.listeners.get((entry.namespace, entry.kind), ()):
                with skipping("tail", entry.subject):
                    listener(entry, last)
