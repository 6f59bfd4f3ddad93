"""Tracks the call that starts a task.

The request is made before the API is called. Its `not_before` is kept ahead until the reply is recorded, so a request
that can be claimed and has no task is one whose starter has died.
"""

import asyncio
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from uuid import uuid4

import aiohttp
import structlog
from aiohttp import web

from activity_service import client
from activity_service.client import AsyncClient, Fields
from activity_service.client.errors import is_refusal
from activity_service.client.models import JsonObject
from activity_service.client.tracing import continuing
from activity_service.wrapper import messages, rules
from activity_service.wrapper.canceling import Cancels
from activity_service.wrapper.limits import Pace, Place, Stalled
from activity_service.wrapper.messages import MOST_READ
from activity_service.wrapper.metrics import Metrics
from activity_service.wrapper.proxy import (
    Proxy,
    Relay,
    Unanswered,
    next_chunk,
    problem,
    stalled,
    unanswered,
    unavailable,
)
from activity_service.wrapper.redaction import Masking, redact
from activity_service.wrapper.routes import MARK, Configuration, Route
from activity_service.wrapper.tasks import Tasks

log = structlog.get_logger()

HEADER = "Activity-Request"
_ENDLESS = 1_000_000  # The most attempts that the service allows.
_MOST_KEPT = 256 * 1024
_RECORDED_WITHIN = 3.0
_LARGE_HELD = 64
_LARGE_PARSED = 2


@dataclass
class _Start:
    route: Route
    call: web.Request
    url: str
    path: dict[str, str]
    read: bytes = b""
    """Of the call's body."""
    pace: Pace = field(default_factory=Pace)
    uuid: str = field(default_factory=lambda: str(uuid4()))
    holding: asyncio.Task[None] | None = None
    """None if the call passes untracked."""

    @property
    def header(self) -> dict[str, str]:
        return {HEADER: self.uuid} if self.holding else {}

    def seen(self) -> JsonObject:
        """The call, as expressions see it. Parsed, a body can take 25 times its size, so this is never kept."""
        headers = messages.headers_of(self.call.headers)
        body = messages.body_of(self.read, headers) if self.route.reads("call", "body") else None
        query = messages.fields_of(self.call.rel_url.raw_query_string)
        seen = {"path": self.path, "query": query, "headers": headers, "body": body}
        return seen | {"method": self.route.pattern.method, "url": self.url}


class Starts:
    def __init__(
        self,
        configuration: Configuration,
        service: AsyncClient,
        proxy: Proxy,
        cancels: Cancels,
        masking: Masking,
        metrics: Metrics,
    ) -> None:
        self._queue, self._hold = configuration.name, configuration.lease / 2
        self._service, self._proxy, self._cancels, self._metrics = service, proxy, cancels, metrics
        self._masking = masking
        self._held, self._parsed = asyncio.Semaphore(_LARGE_HELD), asyncio.Semaphore(_LARGE_PARSED)
        self.tasks = Tasks()

    async def handle(self, call: web.Request, route: Route, path: dict[str, str]) -> web.StreamResponse:
        """A caller who hangs up cancels this, but not the start."""
        start, length = _Start(route, call, messages.valid_text(self._proxy.url_of(call)), path), call.content_length
        with ExitStack() as held:
            place = held.enter_context(Place(self._held))
            if route.reads("call", "body") if length is None else length <= MOST_READ:
                try:
                    start.read = await messages.read_up_to(partial(next_chunk, call, start.pace), MOST_READ, place)
                except Stalled:
                    self._metrics.calls.labels("refused").inc()
                    return stalled()
            tracking = self.tasks.spawn(self._track(start, held.pop_all()))
        return await asyncio.shield(tracking)

    async def _track(self, start: _Start, held: ExitStack) -> web.StreamResponse:
        """`held` is the place of the call's body."""
        with held:
            if (refusal := await self._open(start)) is not None:
                return refusal
            try:
                return await self._exchange(start, held)
            except BaseException:
                if start.holding:
                    start.holding.cancel()
                raise

    async def _open(self, start: _Start) -> web.Response | None:
        """Makes the request. Returns the refusal, if the call is not to be sent."""
        with Place(self._parsed) as place:
            if start.route.keep_body or start.route.reads("call", "body"):
                await place.cover(messages.size_of(start.read, start.call.headers))
            opening = self._opening(start)
            try:
                headers = start.call.headers
                with continuing(headers.get("traceparent"), ",".join(headers.getall("tracestate", ()))):
                    self._cancels.watch(await self._service.create(start.uuid, **opening))
            except client.ActivityError as error:
                return self._without_request(start, error, opening)
        self._metrics.calls.labels("tracked").inc()
        start.holding = self.tasks.spawn(self._keep_holding(start.uuid))
        return None

    def _opening(self, start: _Start) -> Fields:
        fields = rules.opening(start.route, start.seen()) | Fields(
            method=start.call.method,
            url=redact(start.url),
            queue=self._queue,
            max_attempts=_ENDLESS,
            not_before=self._ahead(),
        )
        is_small = start.route.keep_body and start.call.content_length is not None
        if is_small and (body := messages.body_of(start.read, start.call.headers, _MOST_KEPT)) is not None:
            fields["body"] = body
        return self._masking.of(fields)

    def _without_request(self, start: _Start, error: client.ActivityError, opening: Fields) -> web.Response | None:
        if not start.route.exclusive:
            self._metrics.calls.labels("untracked").inc()
            log.warning("A call passes untracked", route=start.route.match, reason=str(error))
            return None
        self._metrics.calls.labels("refused").inc()
        if isinstance(error, client.EntityBusy):
            detail = f"Request {error.holder} is in flight for this entity. Wait for it to end, or cancel it."
            return problem(409, "entity_busy", detail, holder=error.holder)
        if isinstance(error, client.Invalid):
            detail = f"The call can't be tracked, and was not sent. {opening['display_message'] or error}"
            return problem(400, "invalid", detail)
        log.warning("A call is refused, since its entity can't be locked", route=start.route.match, reason=str(error))
        if not is_refusal(error):
            self.tasks.spawn(self._withdraw(start.uuid))
        return unavailable("Activity Service is not available, so the call was not sent. Try again.")

    async def _withdraw(self, uuid: str) -> None:
        """The request may have been made though no reply came. If this fails too, it ends as `start_unknown`."""
        with suppress(client.ActivityError):
            await self._service.delete(uuid)

    async def _exchange(self, start: _Start, held: ExitStack) -> web.StreamResponse:
        try:
            reply = await self._proxy.forward(start.call, start.read, start.pace)
        except Unanswered as fault:
            await self._record(start, _unanswered(fault, start.pace))
            answer = stalled() if start.pace.has_stalled else unanswered(fault)
            answer.headers.update(start.header)
            return answer
        async with reply:
            relay = Relay(start.call, reply, start.header)
            if start.holding:
                await self._relay(start, reply, relay)
            start.read = b""
            held.close()
            await relay.send_rest(reply)
        return relay

    async def _relay(self, start: _Start, reply: aiohttp.ClientResponse, relay: Relay) -> None:
        """The start is recorded before the caller has the whole reply. Only a reply of unknown length flows earlier."""
        is_streamed, read, is_cut, pace = reply.content_length is None, bytearray(), False, Pace()
        try:
            if is_streamed:
                await relay.send()
            while len(read) <= MOST_READ and (chunk := await reply.content.readany()):
                read += chunk
                if is_streamed:
                    await relay.send_in_time(chunk, pace)
        except aiohttp.ClientError:
            is_cut = True
        await self._record(start, self._masking.of(_answered(start, reply, None if is_cut else bytes(read))))
        await relay.send_in_time(b"" if is_streamed else bytes(read), pace)

    async def _record(self, start: _Start, fields: Fields) -> None:
        """The caller's reply doesn't wait long for a service that is away."""
        if start.holding:
            await asyncio.wait([self.tasks.spawn(self._insist(start, fields))], timeout=_RECORDED_WITHIN)

    async def _insist(self, start: _Start, fields: Fields) -> None:
        """An id that doesn't reach the request is logged, so that somebody can look after its task."""
        task_id, is_recorded = fields.get("task_id"), False
        try:
            while True:
                try:
                    is_recorded = await self._store(start, fields) == task_id
                    return
                except client.NotFound:
                    return
                except (client.Invalid, ValueError) as refusal:
                    fields = rules.failure("cannot_follow", f"The start could not be stored. {refusal}")
                except client.ActivityError as error:
                    log.warning("A start is not recorded yet", request=start.uuid, task_id=task_id, reason=str(error))
                await asyncio.sleep(min(1, self._hold / 6))
        finally:
            if start.holding:
                start.holding.cancel()
            if task_id is not None and not is_recorded:
                log.warning("A task started, and its request does not record it", request=start.uuid, task_id=task_id)

    async def _store(self, start: _Start, fields: Fields) -> str | None:
        """The request's `task_id` afterwards."""
        if secrets := fields.get("secrets"):
            await self._cancels.keep_secret(start.uuid, start.route, secrets["task"])
        if task := fields.get("data", {}).get(MARK, {}).get("task"):
            # Any writer may have deleted the request and posted another under its uuid. That must not choose the
            # URL to which a poll's is relative, or the wrapper that polls. The service refuses a change of queue.
            fields = fields | Fields(url=self._masking.of(redact(start.url)), queue=self._queue)
        try:
            return (await self._service.update(start.uuid, **fields)).task_id
        except client.AlreadyComplete:
            if not task:
                return None
            request = await self._service.get(start.uuid)
            if rules.was_called_off(request):
                await self._cancels.owe_late(request, task)
            return request.task_id

    async def _keep_holding(self, uuid: str) -> None:
        while True:
            await asyncio.sleep(self._hold / 3)
            try:
                await self._service.update(uuid, not_before=self._ahead())
            except (client.AlreadyComplete, client.NotFound):
                return
            except client.ActivityError as error:
                log.debug("A start's hold was not renewed", request=uuid, reason=str(error))

    def _ahead(self) -> datetime:
        return datetime.now(UTC) + timedelta(seconds=self._hold)


def _answered(start: _Start, reply: aiohttp.ClientResponse, raw: bytes | None) -> Fields:
    """`raw` is None if the reply broke off. A refusal's body is read for its reason."""
    is_read = start.route.reads("start", "body") or bool(start.route.start_failed)
    seen = messages.reply_of(reply.status, reply.headers, raw if is_read or reply.status >= 300 else None)
    is_legible = raw is not None and (messages.is_decodable(seen["headers"]) or not is_read)
    return rules.after_start(start.route, start.seen(), seen, is_legible=is_legible)


def _unanswered(fault: Unanswered, pace: Pace) -> Fields:
    if pace.has_stalled:
        return rules.failure("start_unknown", "The caller stalled in the call's body. The API has had a part of it.")
    if fault.was_sent:
        return rules.failure("start_unknown", f"The API did not answer ({fault}), so the task may be running.")
    return rules.failure("start_failed", f"The API could not be reached ({fault}), so nothing was started.")
