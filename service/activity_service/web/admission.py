"""Bounds the calls that a worker has in hand, and ends those that wait when it stops."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

from prometheus_client import Gauge

from activity_service.errors import TooMany, Unavailable
from activity_service.runtime import Ending
from activity_service.settings import Settings

IN_PROGRESS = Gauge("activity_http_calls_in_progress", "Calls counted against max_calls.", multiprocess_mode="livesum")
HELD = Gauge("activity_http_calls_held", "Calls counted against max_connections.", multiprocess_mode="livesum")

CALL_TIMEOUT = 25
SHUTDOWN = "shutdown"
_BYTES_A_CALL = 128 * 1024


@dataclass(frozen=True, slots=True)
class CallerShare:
    """A call of someone who may have only a part of a worker: a token's user, or all the hooks together."""

    user: str | None
    """None for a hook."""
    body_bytes: int = 0


class Admission:
    def __init__(self, settings: Settings) -> None:
        self.draining = False
        self._settings = settings
        self._in_progress = 0
        self._held: set[Ending] = set()
        self._calls_of = Counter[str | None]()
        self._held_of = Counter[str | None]()

    @asynccontextmanager
    async def admit(self, share: CallerShare | None = None) -> AsyncIterator[asyncio.Timeout]:
        if share:
            self._check_calls(share)
        if self._in_progress >= self._settings.max_calls:
            raise Unavailable("The service has as many calls as it takes at once. Try again.", code="overloaded")
        self._count(+1, share)
        try:
            async with asyncio.timeout(CALL_TIMEOUT) as timeout:
                yield timeout
        except TimeoutError:
            raise Unavailable(
                f"The call took over {CALL_TIMEOUT} seconds. Try again, or narrow it.", code="timeout"
            ) from None
        finally:
            self._count(-1, share)

    @contextmanager
    def hold(self, timeout: asyncio.Timeout, share: CallerShare | None = None) -> Iterator[Ending]:
        """An admitted call that is about to wait gives up its place and its time limit, and is counted apart."""
        if share:
            self._check_held(share)
        if len(self._held) >= self._settings.max_connections:
            raise Unavailable("The service has as many streams and waits as it takes. Try again.", code="overloaded")
        timeout.reschedule(None)
        self._count(-1, share)
        with Ending() as ending, HELD.track_inprogress():
            self._held.add(ending)
            if share:
                _add(self._held_of, share.user, +1)
            if self.draining:
                ending.end(SHUTDOWN)
            try:
                yield ending
            finally:
                self._held.remove(ending)
                if share:
                    _add(self._held_of, share.user, -1)
                self._count(+1, share)

    async def drain(self) -> None:
        """Tell the calls that wait to end, and wait for all that are in hand."""
        self.draining = True
        for ending in self._held:
            ending.end(SHUTDOWN)
        give_up = time.monotonic() + CALL_TIMEOUT
        while (self._in_progress or self._held) and time.monotonic() < give_up:
            await asyncio.sleep(0.01)

    def _check_calls(self, share: CallerShare) -> None:
        half = max(1, self._settings.max_calls // 2)
        most = half if share.user is None else min(half, self._settings.max_token_calls)
        if self._calls_of[share.user] >= most:
            whose = "The hooks have" if share.user is None else "Authorization: this token's user has"
            raise TooMany(f"{whose} as many calls in progress as are allowed. Wait for one to end.")

    def _check_held(self, share: CallerShare) -> None:
        most = min(max(1, self._settings.max_connections // 2), self._settings.max_token_connections)
        if self._held_of[share.user] >= most:
            raise TooMany(f"Authorization: this token's user has {most:,} streams and waits, the limit. Close one.")

    def _count(self, calls: int, share: CallerShare | None) -> None:
        """A large body counts as several of a user's calls, so that no user takes the whole budget for bodies."""
        self._in_progress += calls
        IN_PROGRESS.set(self._in_progress)
        if share:
            _add(self._calls_of, share.user, calls * (1 + share.body_bytes // _BYTES_A_CALL))


def _add(counts: Counter[str | None], user: str | None, change: int) -> None:
    counts[user] += change
    if not counts[user]:
        del counts[user]
