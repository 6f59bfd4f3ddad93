"""Follows tasks to their ends. Each is queued work under a lease, so any wrapper of the same name can take it over."""

import asyncio
import random
from contextlib import aclosing, suppress
from functools import partial

import structlog
from cachetools import TTLCache

from activity_service import client
from activity_service.client import AsyncClient, AsyncJob, Fields
from activity_service.client.models import JsonObject
from activity_service.wrapper import rules
from activity_service.wrapper.callbacks import Callbacks
from activity_service.wrapper.metrics import Metrics
from activity_service.wrapper.polling import Poller
from activity_service.wrapper.redaction import Masking
from activity_service.wrapper.routes import MARK, Configuration, Route
from activity_service.wrapper.tasks import Tasks
from activity_service.wrapper.upstream import Upstream

log = structlog.get_logger()

_OVER = (client.AlreadyComplete, client.LeaseLost, client.NotFound)
_REPORTS_AT_ONCE = 32


class Following:
    def __init__(
        self,
        configuration: Configuration,
        service: AsyncClient,
        upstream: Upstream,
        callbacks: Callbacks,
        masking: Masking,
        metrics: Metrics,
    ) -> None:
        self._configuration, self._lease = configuration, configuration.lease
        self._service, self._upstream, self._metrics = service, upstream, metrics
        self._callbacks, self._masking = callbacks, masking
        self._tasks = Tasks()
        self._in_hand: dict[str, tuple[AsyncJob, asyncio.Task[None]]] = {}
        self._reporting = asyncio.Semaphore(_REPORTS_AT_ONCE)
        # An outage may cost the lease, and by the next claim the API may have forgotten how the task ended.
        self._unrecorded: TTLCache[str, Fields] = TTLCache(10_000, 86400)
        metrics.following.set_function(lambda: len(self._in_hand))

    async def claim(self, wait: float) -> None:
        for job in await self._service.claim(self._configuration.name, lease=self._lease, wait=wait, limit=100):
            self.drop(job.uuid)
            self._in_hand[job.uuid] = job, self._tasks.spawn(self._hold(job))

    def drop(self, uuid: str) -> bool:
        """Stop following it. True if this process was."""
        held = self._in_hand.pop(uuid, None)
        return held is not None and held[1].cancel()

    async def hand_back(self, within: float) -> None:
        """So that another wrapper need not wait for the leases to run out."""
        jobs = [job for job, _ in self._in_hand.values()]
        await self._tasks.stop()
        for job in jobs:
            self._tasks.spawn(self._release(job))
        await self._tasks.stop(within)

    async def _release(self, job: AsyncJob) -> None:
        async with self._reporting:
            with suppress(client.ActivityError):
                await (job.update(**ending) if (ending := self._unrecorded.get(job.uuid)) else job.release())

    async def _hold(self, job: AsyncJob) -> None:
        work = [asyncio.create_task(self._attend(job)), asyncio.create_task(self._keep_renewing(job))]
        try:
            done, _ = await asyncio.wait(work, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                with suppress(*_OVER, client.Unavailable):  # The lease runs out, and it is claimed again.
                    task.result()
        finally:
            for task in work:
                task.cancel()
            if self._in_hand.get(job.uuid, (None,))[0] is job:
                del self._in_hand[job.uuid]

    async def _keep_renewing(self, job: AsyncJob) -> None:
        """A report renews the lease too, and so saves the next renewal."""
        while True:
            version = job.request.version
            await asyncio.sleep(self._lease * random.uniform(0.25, 0.33))
            if job.request.version == version:
                await self._report(job, Fields())

    async def _attend(self, job: AsyncJob) -> None:
        notes = rules.own_notes(job.request)
        route = rules.route_of(job.request, self._configuration)
        task = job.secrets.get("task") if rules.has_secrets(job.request) else notes.get("task")
        if not notes:
            await self._end(job, rules.failure("cannot_follow", "A wrapper's queue is only for its own requests."))
        elif "task" not in notes:
            await self._doubt_the_start(job)
        elif route is None:
            message = f"This wrapper's file has no route {notes.get('route')}. Put it back, or cancel the request."
            await job.release(self._lease, {"code": "unknown_route", "message": message})
        elif task is None:
            await self._end(job, rules.failure("cannot_follow", "Its secrets were erased. The task may be running."))
        else:
            ending = self._unrecorded.get(job.uuid) or await self._follow(job, route, task, notes.get("wait", 0))
            self._unrecorded[job.uuid] = ending = self._masking.of(ending)
            await self._end(job, ending)
            self._unrecorded.pop(job.uuid, None)

    async def _doubt_the_start(self, job: AsyncJob) -> None:
        """A starter that was only cut off, or whose clock is slow, has time to move `not_before` once more."""
        held_until = job.request.document["not_before"]
        if rules.own_notes(job.request).get("doubted") != held_until:
            await job.update(data={MARK: {"doubted": held_until}})
            await job.release(self._lease / 4)
        elif (await job.update()).task_id is None:
            message = "The wrapper stopped before it learned how the start went. The task may be running."
            await self._end(job, rules.failure("start_unknown", message))
        else:
            await job.release()

    async def _follow(self, job: AsyncJob, route: Route, task: JsonObject, wait: float) -> Fields:
        """By polls, by callbacks, or by both."""
        polling = Poller(job, route, task, self._upstream, self._metrics).run
        if not route.callback:
            return await polling(wait, partial(self._report, job))
        if not route.poll:
            return await self._listen(job, route, task) or Fields()
        work = asyncio.create_task(self._listen(job, route, task))
        polls = asyncio.create_task(polling(wait, partial(self._report, job)))
        try:
            await asyncio.wait((work, polls), return_when=asyncio.FIRST_COMPLETED)
        finally:
            work.cancel()
            polls.cancel()
        # An API may forget a task once it has called back, so a callback goes before what a poll says.
        return (work.result() if work.done() else await self._listen(job, route, task, once=True)) or polls.result()

    async def _listen(self, job: AsyncJob, route: Route, task: JsonObject, once: bool = False) -> Fields | None:
        async with aclosing(self._callbacks.each_for(route, job.request, task["task_id"])) as callbacks:
            async for scope in callbacks:
                if scope is None and once:
                    break
                news = rules.after_poll(route, job.request, task | scope) if scope else Fields()
                if news.get("state") == 2:
                    return news
                is_late = (news.get("progress", 100) or 0) < (job.request.progress or 0)
                if news and not is_late:
                    await self._report(job, news)
        return None

    async def _end(self, job: AsyncJob, ending: Fields) -> None:
        while True:
            try:
                if await self._report(job, ending):
                    break
            except (client.Invalid, ValueError) as refusal:
                ending = rules.without_result(ending, str(refusal))
            await asyncio.sleep(min(1, self._lease / 6))
        log.info("A request ended", request=job.uuid, outcome=job.request.outcome)

    async def _report(self, job: AsyncJob, fields: Fields) -> bool:
        """False if the service is away."""
        try:
            async with self._reporting:
                await job.update(**self._masking.of(fields))
        except (*_OVER, client.Invalid):
            raise
        except client.ActivityError as error:
            log.debug("A report was not recorded", request=job.uuid, reason=str(error))
            return False
        return True
