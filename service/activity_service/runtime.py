"""What every part of the service stands on. It is all injected, so that a simulation can replace it."""

import asyncio
import copy
import os
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from random import Random, SystemRandom
from typing import Any, Self, TypeVar

import structlog

from activity_service.actors import SERVICE, Actor, context_for
from activity_service.errors import Conflict, Unavailable
from activity_service.memory.budgets import MIB, Budgets
from activity_service.settings import Settings
from activity_service.store import Store
from activity_service.store.formats import RELEASE_1_2
from activity_service.store.namespaced import DEFAULT, NamespacedStore
from activity_service.times import Clock, micros, system_clock

T = TypeVar("T")

log = structlog.get_logger()


class _BufferedRandom(SystemRandom):
    """Each write takes a few bytes. A system call for each would also hand the GIL to another thread."""

    _unused = b""

    def randbytes(self, n: int) -> bytes:
        if len(self._unused) < n:
            self._unused = os.urandom(n + 1024)
        taken, self._unused = self._unused[:n], self._unused[n:]
        return taken


class Tasks:
    """Work that no caller waits for. None of it is needed for correctness: a crash may cut it off at any point."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], None] = {}

    def spawn(self, work: Coroutine[Any, Any, T], actor: Actor | None = None) -> asyncio.Task[T]:
        """Without an `actor` it is the service's own, whoever's call began it."""
        task = asyncio.create_task(work, context=context_for(actor))
        self._running[task] = None
        task.add_done_callback(self._ended)
        return task

    def _ended(self, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, Unavailable):
            log.error("Background work failed", exc_info=error)

    async def finish(self, patience: float) -> None:
        """Let the work end by itself for `patience` seconds, and cancel what is left."""
        give_up = asyncio.get_running_loop().time() + patience
        while self._running and (left := give_up - asyncio.get_running_loop().time()) > 0:
            await asyncio.wait(self._running, timeout=left)
        while self._running:
            await cancel(*self._running)
            await asyncio.sleep(0)


class Ending:
    """The end of something that waits, such as a stream, with the first reason that was given for it."""

    def __init__(self) -> None:
        self.reason = ""
        self._timers: list[asyncio.TimerHandle] = []
        self._callbacks: dict[Callable[[], object], None] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._timers:
            self._timers.pop().cancel()

    def end(self, reason: str) -> None:
        if not self.reason:
            self.reason = reason
            for callback in list(self._callbacks):
                callback()

    def after(self, seconds: float, reason: str) -> None:
        self._timers.append(asyncio.get_running_loop().call_later(seconds, self.end, reason))

    async def wait(self, sooner: asyncio.Event | None = None, patience: float | None = None) -> None:
        """Until the end, or until `sooner` is set, or for `patience` seconds. The end sets `sooner` too."""
        event = sooner or asyncio.Event()
        if not self.reason:
            with self._calling(event.set), suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    await event.wait()

    async def cut_short(self, work: Coroutine[Any, Any, None]) -> None:
        """Run `work`, and cancel it at the end."""
        if self.reason:
            work.close()
            return
        try:
            async with asyncio.timeout(None) as timeout:
                with self._calling(lambda: timeout.reschedule(0)):
                    await work
        except TimeoutError:
            if not timeout.expired():
                raise

    @contextmanager
    def _calling(self, callback: Callable[[], object]) -> Iterator[None]:
        self._callbacks[callback] = None
        try:
            yield
        finally:
            del self._callbacks[callback]


class Runtime:
    """It is made for the namespace `default`. `store` has one namespace's data, and `whole` has that of all."""

    def __init__(
        self,
        store: Store,
        settings: Settings,
        clock: Clock = system_clock,
        random: Random | None = None,
        tick_scale: float = 1.0,
    ) -> None:
        """`tick_scale` multiplies the pauses between the runs of each duty, and between the renewals of leases."""
        self.whole = store
        self.namespace = DEFAULT
        self.store = NamespacedStore(store, DEFAULT)
        self.settings = settings
        self.clock = clock
        self.random = random or _BufferedRandom()
        self.tick_scale = tick_scale
        self.tasks = Tasks()
        self.budgets = Budgets(settings.memory_budget * MIB)
        self.instance = self.token()
        self.settle = micros(settings.settle_time)
        self.skew = micros(settings.clock_skew)
        self.has_keys = bool(settings.scoped_keys())
        self._loop: asyncio.AbstractEventLoop | None = None
        self._shared: dict[object, Any] = {}

    def in_namespace(self, namespace: str) -> "Runtime":
        other = copy.copy(self)
        other.namespace, other.store = namespace, NamespacedStore(self.whole, namespace)
        return other

    def shared(self, make: Callable[["Runtime"], T]) -> T:
        """The process's only one of something, such as a cache, so that its bound holds for all namespaces together."""
        if make not in self._shared:
            self._shared[make] = make(self)
        made: T = self._shared[make]
        return made

    def is_in_format(self, needed: int) -> bool:
        """For what is only nice to have. Anything else calls `require_format`."""
        return self.whole.format >= needed

    def author(self, actor: Actor | None) -> str | None:
        """Who a record says made a change."""
        return (actor.name if actor else SERVICE) if self.has_keys and self.is_in_format(RELEASE_1_2) else None

    def token(self, size: int = 8) -> str:
        return self.random.randbytes(size).hex()

    def uptime(self) -> int:
        """Microseconds on a clock that nobody sets. Only the difference between two readings means anything."""
        self._loop = self._loop or asyncio.get_running_loop()
        return micros(self._loop.time())

    def countdown(self, span: int, since: int | None = None) -> Callable[[], bool]:
        """A check of whether `span` has passed, counted from `since` if that is in the past.

        The uptime ends it too, so a clock that is set back meanwhile can't stretch a wait. Any thread may check.
        """
        now = self.clock()
        left = span if since is None else span - max(0, now - since)
        by_clock, by_uptime = now + left, self.uptime() + left
        return lambda: self.clock() > by_clock or self.uptime() > by_uptime

    async def require_format(self, needed: int, feature: str) -> None:
        """Refuse to store what an older instance would misread. An upgrade that was finished just now counts."""
        if self.whole.format < needed and await self.whole.read_format() < needed:
            raise Conflict(
                f"{feature}: it needs a finished upgrade. "
                "Once no older instance runs, run `activity-service migrate --finish`.",
                code="upgrade_unfinished",
            )
        self.whole.format = max(self.whole.format, needed)

    def too_slow(self, began: int) -> bool:
        """Whether a reader of the journal, on any instance, may have passed `began` by now."""
        return self.clock() - began > self.settle - self.skew

    async def pause(self, attempt: int, most: float = 0.1) -> None:
        """A jittered wait that grows with each attempt, so that racers fall out of step."""
        await asyncio.sleep(self.random.uniform(0, min(most, 0.004 * 2 ** min(attempt, 16))))


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def repeat(name: str, every: float, chore: Callable[[], Awaitable[bool | None]]) -> None:
    """Run a chore until cancelled, whatever it raises. It returns True to be run again without a pause."""
    failing = False
    while True:
        more = None
        try:
            more = await chore()
            failing = False
        except Unavailable as error:
            if not failing:
                log.warning("Background work is waiting", work=name, cause=error.detail)
            failing = True
        except Exception:
            log.exception("Background work failed", work=name)
        await (asyncio.sleep(0) if more else next_tick(every))


async def next_tick(every: float) -> None:
    """Pauses end on shared ticks, so that idle chores wake the process together."""
    await asyncio.sleep(every - asyncio.get_running_loop().time() % every + 0.002)
