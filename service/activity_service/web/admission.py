"""Bounds the calls that a worker has in hand, and ends those that wait when it stops."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from prometheus_client import Gauge

from activity_service.errors import Unavailable
from activity_service.runtime import Ending
from activity_service.settings import Settings

IN_PROGRESS = Gauge("activity_http_calls_in_progress", "Calls counted against max_calls.", multiprocess_mode="livesum")
HELD = Gauge("activity_http_calls_held", "Calls counted against max_connections.", multiprocess_mode="livesum")

CALL_TIMEOUT = 25
SHUTDOWN = "shutdown"


class Admission:
    def __init__(self, settings: Settings) -> None:
        self.draining = False
        self._settings = settings
        self._in_progress = 0
        self._held: set[Ending] = set()

    @asynccontextmanager
    async def admit(self) -> AsyncIterator[asyncio.Timeout]:
        if self._in_progress >= self._settings.max_calls:
            raise Unavailable("The service has as many calls as it takes at once. Try again.", code="overloaded")
        self._count(+1)
        try:
            async with asyncio.timeout(CALL_TIMEOUT) as timeout:
                yield timeout
        except TimeoutError:
            raise Unavailable(
                f"The call took over {CALL_TIMEOUT} seconds. Try again, or narrow it.", code="timeout"
            ) from None
        finally:
            self._count(-1)

    @contextmanager
    def hold(self, timeout: asyncio.Timeout) -> Iterator[Ending]:
        """An admitted call that is about to wait gives up its place and its time limit, and is counted apart."""
        if len(self._held) >= self._settings.max_connections:
            raise Unavailable("The service has as many streams and waits as it takes. Try again.", code="overloaded")
        timeout.reschedule(None)
        self._count(-1)
        with Ending() as ending, HELD.track_inprogress():
            self._held.add(ending)
            if self.draining:
                ending.end(SHUTDOWN)
            try:
                yield ending
            finally:
                self._held.remove(ending)
                self._count(+1)

    async def drain(self) -> None:
        """Tell the calls that wait to end, and wait for all that are in hand."""
        self.draining = True
        for ending in self._held:
            ending.end(SHUTDOWN)
        give_up = time.monotonic() + CALL_TIMEOUT
        while (self._in_progress or self._held) and time.monotonic() < give_up:
            await asyncio.sleep(0.01)

    def _count(self, calls: int) -> None:
        self._in_progress += calls
        IN_PROGRESS.set(self._in_progress)
