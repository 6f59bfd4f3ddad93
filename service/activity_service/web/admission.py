"""Bounds the calls that a worker has in hand, and ends those that wait when it stops."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from typing import Any

from prometheus_client import Gauge

from activity_service.errors import TooMany, Unavailable
from activity_service.fairness import Fairness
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


_Sharer = tuple[str, str | None]
"""A namespace, and a user of it."""


class Admission:
    def __init__(self, settings: Settings) -> None:
        self.draining = False
        self._settings = settings
        self._in_progress = 0
        self._held: set[Ending] = set()
        self._calls_of = Counter[_Sharer]()
        self._held_of = Counter[_Sharer]()
        self._calls_in = Counter[str]()
        self._held_in = Counter[str]()
        self._fairness = Fairness()

    @asynccontextmanager
    async def admit(self, namespace: str, share: CallerShare | None) -> AsyncIterator[asyncio.Timeout]:
        if share:
            self._check_calls(namespace, share)
        self._check_room(namespace, "calls", self._in_progress, self._calls_in, self._settings.max_calls)
        self._count(+1, namespace, share)
        try:
            async with asyncio.timeout(CALL_TIMEOUT) as timeout:
                yield timeout
        except TimeoutError:
            raise Unavailable(
                f"The call took over {CALL_TIMEOUT} seconds. Try again, or narrow it.", code="timeout"
            ) from None
        finally:
            self._count(-1, namespace, share)

    @contextmanager
    def hold(self, timeout: asyncio.Timeout, namespace: str, share: CallerShare | None) -> Iterator[Ending]:
        """An admitted call that is about to wait gives up its place and its time limit, and is counted apart."""
        if share:
            self._check_held(namespace, share)
        self._check_room(namespace, "streams and waits", len(self._held), self._held_in, self._settings.max_connections)
        timeout.reschedule(None)
        self._count(-1, namespace, share)
        with Ending() as ending, HELD.track_inprogress():
            self._held.add(ending)
            self._count_held(+1, namespace, share)
            if self.draining:
                ending.end(SHUTDOWN)
            try:
                yield ending
            finally:
                self._held.remove(ending)
                self._count_held(-1, namespace, share)
                self._count(+1, namespace, share)

    async def drain(self) -> None:
        """Tell the calls that wait to end, and wait for all that are in hand."""
        self.draining = True
        for ending in self._held:
            ending.end(SHUTDOWN)
        give_up = time.monotonic() + CALL_TIMEOUT
        while (self._in_progress or self._held) and time.monotonic() < give_up:
            await asyncio.sleep(0.01)

    def _check_room(self, namespace: str, what: str, taken: int, taken_in: Counter[str], most: int) -> None:
        share = self._fairness.share_of(namespace, most)
        if taken >= most:
            raise Unavailable(f"The service has as many {what} as it takes at once. Try again.", code="overloaded")
        if taken_in[namespace] >= share:
            raise Unavailable(f"This namespace has its share of the service's {what}. Try again.", code="overloaded")

    def _check_calls(self, namespace: str, share: CallerShare) -> None:
        half = max(1, self._settings.max_calls // 2)
        most = half if share.user is None else min(half, self._settings.max_token_calls)
        if self._calls_of[namespace, share.user] >= most:
            whose = "The hooks have" if share.user is None else "Authorization: this token's user has"
            raise TooMany(f"{whose} as many calls in progress as are allowed. Wait for one to end.")

    def _check_held(self, namespace: str, share: CallerShare) -> None:
        most = min(max(1, self._settings.max_connections // 2), self._settings.max_token_connections)
        if self._held_of[namespace, share.user] >= most:
            raise TooMany(f"Authorization: this token's user has {most:,} streams and waits, the limit. Close one.")

    def _count(self, calls: int, namespace: str, share: CallerShare | None) -> None:
        """A large body counts as several of a user's calls, so that no user takes the whole budget for bodies."""
        self._in_progress += calls
        IN_PROGRESS.set(self._in_progress)
        _add(self._calls_in, namespace, calls)
        if share:
            _add(self._calls_of, (namespace, share.user), calls * (1 + share.body_bytes // _BYTES_A_CALL))

    def _count_held(self, calls: int, namespace: str, share: CallerShare | None) -> None:
        _add(self._held_in, namespace, calls)
        if share:
            _add(self._held_of, (namespace, share.user), calls)


def _add(counts: Counter[Any], whose: object, change: int) -> None:
    counts[whose] += change
    if not counts[whose]:
        del counts[whose]
