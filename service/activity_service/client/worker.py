"""The loop that claims work and runs a handler on it."""

import asyncio
import logging
import signal
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress

from activity_service.client.errors import ActivityError, GiveUp, Unavailable
from activity_service.client.held import AsyncJob, error_of, fail, keep_alive, succeed
from activity_service.client.models import Json

log = logging.getLogger(__package__)

Handler = Callable[[AsyncJob], Awaitable[Json]]

_PAUSE = 1.0
_LONGEST_DELAY = 3600


class Worker:
    def __init__(
        self, claim: Callable[[], Awaitable[list[AsyncJob]]], handler: Handler, lease: float, retry_delay: float
    ) -> None:
        self._claim = claim
        self._handler = handler
        self._lease = lease
        self._retry_delay = retry_delay

    async def run(self, concurrency: int, stop: asyncio.Event) -> None:
        """If one lane meets an error that no retry would cure, the others finish their jobs before it is raised."""
        lanes = [asyncio.create_task(self._lane(stop)) for _ in range(concurrency)]
        try:
            await asyncio.wait(lanes, return_when=asyncio.FIRST_EXCEPTION)
            stop.set()
            await asyncio.wait(lanes)
        finally:
            await _cancel(*lanes)
        for lane in lanes:
            lane.result()

    async def _lane(self, stop: asyncio.Event) -> None:
        """Stopping hangs up on a claim that waits, which uses no attempt."""
        while not stop.is_set():
            claiming = await _until(stop, self._claim_or_pause())
            for job in () if claiming.cancelled() else claiming.result():
                try:
                    await self._do(job)
                except (ActivityError, TypeError, ValueError) as error:
                    log.warning("The end of job %s was not recorded as it was: %s", job.uuid, error)

    async def _claim_or_pause(self) -> list[AsyncJob]:
        try:
            return await self._claim()
        except Unavailable as error:
            log.warning("Waiting for the service: %s", error)
            await asyncio.sleep(_PAUSE)
            return []

    async def _do(self, job: AsyncJob) -> None:
        renewing = asyncio.create_task(keep_alive(job, asyncio.get_running_loop().time(), self._lease))
        try:
            handling = await _until(job.lost, self._handler(job))
        finally:
            await _cancel(renewing)
        error = asyncio.CancelledError() if handling.cancelled() else handling.exception()
        if job.lost.is_set():
            log.info("Job %s was canceled, or its lease was lost", job.uuid)
        elif error is None:
            job.result = job.result if handling.result() is None else handling.result()
            await succeed(job)
        elif isinstance(error, GiveUp):
            await fail(job, error)
        else:
            log.warning("Job %s failed", job.uuid, exc_info=error)
            delay = self._retry_delay * 2 ** min(20, (job.request.attempt or 1) - 1)
            await job.release(min(_LONGEST_DELAY, delay), error_of(error))


async def _until(event: asyncio.Event, work: Awaitable[Json]) -> asyncio.Future[Json]:
    """The work once it has ended, by itself or by being cancelled at the event."""
    working, waiting = asyncio.ensure_future(work), asyncio.create_task(event.wait())
    try:
        await asyncio.wait((working, waiting), return_when=asyncio.FIRST_COMPLETED)
    finally:
        await _cancel(working, waiting)
    return working


async def _cancel(*tasks: asyncio.Future[Json]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


@contextmanager
def stopping_on_signals(loop: asyncio.AbstractEventLoop, stop: asyncio.Event) -> Iterator[None]:
    """The first SIGTERM or SIGINT sets `stop`. A second does what it did before, and so usually ends the process."""
    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT) if in_main}

    def restore() -> None:
        for number, handler in before.items():
            with suppress(TypeError):  # One that was set outside Python is None.
                signal.signal(number, handler)

    def on_signal(*_: object) -> None:
        restore()
        loop.call_soon_threadsafe(stop.set)

    for number in before:
        signal.signal(number, on_signal)
    try:
        yield
    finally:
        restore()
