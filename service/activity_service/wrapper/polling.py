"""Asks after one task, at the pace that its API allows."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable

import structlog

from activity_service.client import AsyncJob, Fields
from activity_service.client.models import JsonObject
from activity_service.wrapper import messages, rules
from activity_service.wrapper.auth import NoToken
from activity_service.wrapper.metrics import Metrics
from activity_service.wrapper.routes import MOVED, Route
from activity_service.wrapper.tasks import pause_after
from activity_service.wrapper.upstream import NoReply, Uncallable, Upstream

log = structlog.get_logger()


class Poller:
    def __init__(self, job: AsyncJob, route: Route, task: JsonObject, upstream: Upstream, metrics: Metrics) -> None:
        self._job, self._route, self._upstream, self._metrics = job, route, upstream, metrics
        self._task = task | {MOVED: job.secrets.get(MOVED)}
        self._doubts_until: float | None = None
        self._is_refused = False

    async def run(self, wait: float, report: Callable[[Fields], Awaitable[bool]]) -> Fields:
        """Polls until the task ends, even while the service is away."""
        job, every = self._job, self._route.every
        first = min(every, 1) * random.uniform(0.5, 1)
        due, failures = time.monotonic() + max(first, wait if job.request.attempt == 1 else 0), 0
        while True:
            await asyncio.sleep(due - time.monotonic())
            news, reply = await self._poll()
            if news.get("state") == 2:
                self._metrics.polls.labels("ended").inc()
                return news
            failures = failures + 1 if reply is None or reply["status"] >= 400 else 0
            self._metrics.polls.labels("error" if failures else "running").inc()
            due = time.monotonic() + pause_after(failures, every)
            due = min(due, self._doubts_until) if reply and self._doubts_until else due
            due = max(due, time.monotonic() + (messages.retry_after(reply) if reply else 0))
            # The new URL is for whoever takes over. It may have a key in it.
            secrets = job.secrets | {MOVED: self._task[MOVED]} if self._task[MOVED] else job.secrets
            news |= Fields(secrets=secrets) if secrets != job.secrets else {}
            if news and await report(news):
                job.secrets = secrets

    async def _poll(self) -> tuple[Fields, JsonObject | None]:
        """The news, and the reply without its body, which would otherwise be held until the next poll."""
        request = self._job.request
        try:
            scope = await self._upstream.poll(self._route, self._task, request.url or "")
        except NoToken as reason:
            self._metrics.refusals.labels("no_token").inc()
            return rules.trouble(request, f"auth: there is no token, since {reason}. Trying again."), None
        except NoReply as reason:
            return rules.trouble(request, f"poll: the API did not answer{reason.hint}. Trying again."), None
        except Uncallable as reason:
            return rules.failure("cannot_follow", f"{reason} The task may be running."), None
        self._task[MOVED], reply = scope[MOVED], scope["poll"] | {"body": None}
        self._note_refusal(reply["status"])
        if self._is_in_doubt(scope):
            return rules.trouble(request, f"poll: the API answered {reply['status']}. Trying again."), reply
        return rules.after_poll(self._route, request, scope), reply

    def _is_in_doubt(self, scope: JsonObject) -> bool:
        if not rules.needs_patience(self._route, scope):
            self._doubts_until = None
            return False
        self._doubts_until = self._doubts_until or time.monotonic() + self._route.patience
        return time.monotonic() < self._doubts_until

    def _note_refusal(self, status: int) -> None:
        was_refused, self._is_refused = self._is_refused, status in (401, 403)
        if self._is_refused:
            self._metrics.refusals.labels("refused").inc()
        if self._is_refused and not was_refused:
            log.warning("The API refuses the wrapper's polls", request=self._job.uuid, status=status)
