"""The loop that claims work and runs a handler on it."""

import asyncio
import inspect
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial

from activity_service.client.completions import Completions
from activity_service.client.errors import ActivityError, GiveUp, Unavailable, is_refusal
from activity_service.client.failures import error_of
from activity_service.client.held import AsyncJob, Hold, hedge_for, succeed
from activity_service.client.log_buffer import LogBuffer, current_buffer, listening_to_logging
from activity_service.client.models import Json
from activity_service.client.tracing import span_for

log = logging.getLogger(__package__)

Handler = Callable[[AsyncJob], Awaitable[Json]]

_PAUSE = 1.0
_MOST_A_CLAIM = 100
_LONGEST_DELAY = 3600
_LONGEST_HOST = 240
_LOG_PATIENCE = 10.0


@dataclass(frozen=True)
class JobEnding:
    """How a handler ended. It is passed as a value, because futures and tasks can't carry every exception."""

    result: Json = None
    error: BaseException | None = None

    def exit_if_forked_from(self, process: int) -> None:
        """A child that the handler forked must not go on as a second worker."""
        if os.getpid() != process:
            code = self.error.code if isinstance(self.error, SystemExit) else self.error
            os._exit(code if isinstance(code, int) else int(code is not None))


class Worker:
    def __init__(
        self,
        claim: Callable[..., Awaitable[list[AsyncJob]]],
        completions: Completions,
        handler: Handler,
        lease: float,
        retry_delay: float,
        grace: float = 30,
        keeps_logs: bool = False,
    ) -> None:
        self._claim = claim
        self._completions = completions
        self._handler = handler
        self._lease = lease
        self._retry_delay = retry_delay
        self._grace = grace
        self._keeps_logs = keeps_logs
        self._in_hand: set[asyncio.Task[None]] = set()
        self._left_behind: set[asyncio.Task[JobEnding]] = set()

    async def run(self, concurrency: int, stop: asyncio.Event) -> None:
        """After an error that no retry would cure, the jobs in hand are finished before it is raised."""
        claiming = asyncio.create_task(self._keep_claiming(concurrency, stop))
        try:
            with listening_to_logging() if self._keeps_logs else nullcontext():
                await _until(stop, claiming)
                await _cancel(claiming)  # That hangs up on a claim that waits, which uses no attempt.
                stop.set()
                if self._in_hand:
                    await asyncio.wait(self._in_hand)
        finally:
            self._completions.close()
            await _cancel(claiming, *self._in_hand)
        if not claiming.cancelled():
            claiming.result()

    async def _keep_claiming(self, concurrency: int, stop: asyncio.Event) -> None:
        """One claim asks for as many jobs as there is room for."""
        while not stop.is_set():
            if (room := concurrency - len(self._in_hand)) <= 0:
                await asyncio.wait(self._in_hand, return_when=asyncio.FIRST_COMPLETED)
                continue
            for job in await self._claim_or_pause(min(room, _MOST_A_CLAIM)):
                self._in_hand.add(doing := asyncio.create_task(self._attend(job)))
                doing.add_done_callback(self._in_hand.discard)

    async def _attend(self, job: AsyncJob) -> None:
        try:
            await self._do(job)
        except Exception as error:
            log.warning("The end of job %s was not recorded as it was: %r", job.uuid, error)

    async def _claim_or_pause(self, limit: int) -> list[AsyncJob]:
        try:
            return await self._claim(limit=limit)
        except ActivityError as error:
            if is_refusal(error):
                raise
            log.warning("Waiting for the service: %s", error)
            await asyncio.sleep(_PAUSE)
            return []

    async def _do(self, job: AsyncJob) -> None:
        hold = Hold(job, self._lease, asyncio.get_running_loop().time())
        async with hold.kept(), _logging_to(job) if self._keeps_logs else nullcontext():
            handling = asyncio.create_task(_ending_of(self._handler, job))
            try:
                await _until(job.lost, handling)
            finally:
                await self._stop(handling, job)
        if job.lost.is_set():
            log.info("Job %s was canceled, or its lease was lost", job.uuid)
        elif job.request.in_flight:
            ending = JobEnding(error=asyncio.CancelledError()) if handling.cancelled() else handling.result()
            report = self._report_of(job, ending)
            if ending.error or not await self._completions.confirm(job, hedge_for(self._lease)):
                await _insist(hold, report)

    async def _stop(self, handling: asyncio.Task[JobEnding], job: AsyncJob) -> None:
        if handling.cancel():
            await asyncio.wait([handling], timeout=self._grace)
        if not handling.done():
            log.warning("The handler of job %s has not stopped in %g s. Going on without it.", job.uuid, self._grace)
            handling.cancel()
            self._left_behind.add(handling)
            handling.add_done_callback(self._left_behind.discard)

    def _report_of(self, job: AsyncJob, ending: JobEnding) -> Callable[[], Awaitable[object]]:
        if ending.error is None:
            job.result = job.result if ending.result is None else ending.result
            return partial(succeed, job)
        error = error_of(ending.error)
        if isinstance(ending.error, GiveUp):
            return partial(job.update, state=2, error=error)
        with suppress(Exception):  # Logging runs the exception's own code, and that may raise.
            log.warning(
                "Job %s failed", job.uuid, exc_info=(type(ending.error), ending.error, ending.error.__traceback__)
            )
        delay = self._retry_delay * 2 ** min(20, (job.request.attempt or 1) - 1)
        return partial(job.release, min(_LONGEST_DELAY, delay), error)


def worker_name() -> str:
    host = socket.gethostname().encode(errors="replace")[:_LONGEST_HOST].decode(errors="ignore")
    return f"{host}:{os.getpid()}"


@asynccontextmanager
async def _logging_to(job: AsyncJob) -> AsyncIterator[None]:
    """The lines are sent before the job's end is, since its token is no good after that."""
    buffer = job._buffer = LogBuffer(job._append)
    async with buffer.sending(_LOG_PATIENCE):
        token = current_buffer.set(buffer)
        try:
            yield
        finally:
            current_buffer.reset(token)
    if buffer.trouble and not job.lost.is_set():
        log.warning("The log of job %s is not complete: %s", job.uuid, buffer.trouble)


async def _ending_of(handler: Handler, job: AsyncJob) -> JobEnding:
    process = os.getpid()
    try:
        with span_for(job.request):
            called = handler(job)
            if not inspect.isawaitable(called):
                raise TypeError("The handler is not a coroutine function. Use Client.work for it.")
            result = await called
            ending = result if isinstance(result, JobEnding) else JobEnding(result)
            if ending.error:  # A thread's. The span must see it too.
                raise ending.error
    except BaseException as error:
        ending = JobEnding(error=error)
    ending.exit_if_forked_from(process)
    return ending


async def _insist(hold: Hold, report: Callable[[], Awaitable[object]]) -> None:
    """Work whose end goes unheard is done again, so the report is repeated for as long as the lease lasts."""
    while True:
        try:
            await report()
            return
        except Unavailable:
            if hold.left() <= 0:
                raise
            await asyncio.sleep(min(_PAUSE, hold.left() / 2))


async def _until(event: asyncio.Event, work: asyncio.Task[Json]) -> None:
    """Wait for the event, or for the work to end."""
    waiting = asyncio.create_task(event.wait())
    try:
        await asyncio.wait((work, waiting), return_when=asyncio.FIRST_COMPLETED)
    finally:
        waiting.cancel()


async def _cancel(*tasks: asyncio.Future[Json]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
