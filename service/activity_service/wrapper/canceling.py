"""Sends `cancel` for each request that was canceled, or that met its deadline.

Such a request is final, and nobody can claim it. So every wrapper keeps track of those in flight, and looks at each
that leaves them. A slow pass finds what ended while no wrapper watched. A named value says that a cancel has been
answered, and another holds the time before which all have been.
"""

import asyncio
import itertools
import math
import random
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import structlog

from activity_service import client
from activity_service.client import AsyncClient, Request
from activity_service.client.models import Json, JsonObject
from activity_service.wrapper import messages, rules
from activity_service.wrapper.auth import NoToken
from activity_service.wrapper.following import Following
from activity_service.wrapper.metrics import Metrics
from activity_service.wrapper.notes import KEPT, Notes
from activity_service.wrapper.routes import Configuration, OwnCall, Route
from activity_service.wrapper.tasks import Tasks, pause_after
from activity_service.wrapper.upstream import NoReply, Uncallable, Upstream

log = structlog.get_logger()

_MARGIN = timedelta(minutes=10)  # For clocks that differ, and for a start that outlasts its request.
_ADVANCE_EVERY = 300.0
_LOOK_WITHIN = 5.0
_READS_AT_ONCE = 16
_TRY_AGAIN = (401, 403, 408, 429, 500, *range(502, 600))


class _Owed(NamedTuple):
    request: Request
    due: float


class Cancels:
    def __init__(
        self,
        configuration: Configuration,
        service: AsyncClient,
        upstream: Upstream,
        following: Following,
        metrics: Metrics,
    ) -> None:
        self._configuration, self._service, self._upstream = configuration, service, upstream
        self._following, self._metrics = following, metrics
        self._notes = Notes(service, configuration.name, "cancels")
        self._since: datetime | None = None
        """From when the next slow pass reads."""
        self._advanced = -math.inf
        self._in_flight: dict[str, datetime] = {}
        self._owed: dict[str, _Owed] = {}
        self._sending: set[str] = set()
        self.tasks = Tasks()

    async def check_key(self) -> None:
        """Raises `Forbidden` if the key can't keep the notes."""
        await self._notes.write("checked", True, 1)

    def watch(self, request: Request) -> None:
        """For a request that may end before the next look."""
        self._in_flight[request.uuid] = request.created

    async def look(self) -> None:
        """What is in flight is read first, so that a request that ends meanwhile is in one list or the other."""
        began, gone = datetime.now(UTC), set(self._in_flight)
        async for request in self._service.find(queue=self._configuration.name, in_flight=True):
            if rules.own_notes(request):
                gone.discard(request.uuid)
                self.watch(request)
        while gone:
            await asyncio.gather(*(self._look_at(gone.pop()) for _ in range(min(_READS_AT_ONCE, len(gone)))))
        if time.monotonic() >= self._advanced + _ADVANCE_EVERY:
            await self._catch_up(began - _MARGIN)
        for owed in list(self._owed.values()):
            await self._attend(owed)

    async def keep_secret(self, uuid: str, route: Route, task: JsonObject) -> None:
        """A request loses its `secrets` as it is canceled. The service shows a value of this name to no weaker key."""
        if route.cancel:
            await self._notes.write(f"{uuid}:secret", task, KEPT + int(min(route.timeout or 0, KEPT * 100)))

    async def owe_late(self, request: Request, task: JsonObject) -> None:
        """The request ended while its start was under way, so only a note can hold the task."""
        await self._notes.write(request.uuid, {"task": task})
        self._owed[request.uuid] = owed = _Owed(request, 0)
        await self._attend(owed)

    async def _look_at(self, uuid: str) -> None:
        with suppress(client.NotFound):
            if (request := await self._service.get(uuid)).in_flight:
                return
            self._consider(request)
        self._in_flight.pop(uuid, None)

    async def _catch_up(self, until: datetime) -> None:
        """Only a process's first pass goes back as far as the oldest request that was in flight."""
        since = self._since or _as_time((await self._notes.read("since")).get("value"))
        query = {"queue": self._configuration.name, "outcome": ["canceled", "failed"], "created_after": since}
        async for request in self._service.find(query):
            self._consider(request)
            if request.uuid in self._owed and "answered" in await self._note(request.uuid):
                self._owed.pop(request.uuid, None)
        oldest = min([until, *self._in_flight.values(), *(each.request.created for each in self._owed.values())])
        await self._notes.write("since", (oldest - timedelta(seconds=1)).isoformat(), None)
        self._since, self._advanced = until, time.monotonic()

    def _consider(self, request: Request) -> None:
        """Its follower goes first, and other wrappers only after a while."""
        if rules.was_called_off(request):
            was_followed, route = self._following.drop(request.uuid), rules.route_of(request, self._configuration)
            turn = 0 if was_followed else self._configuration.lease * random.uniform(0.15, 0.3)
            if route and route.cancel:
                self._owed.setdefault(request.uuid, _Owed(request, time.monotonic() + turn))

    async def _attend(self, owed: _Owed) -> None:
        request, route = owed.request, rules.route_of(owed.request, self._configuration)
        if request.uuid in self._sending or time.monotonic() < owed.due:
            return
        if route and route.cancel and (task := await self._task_of(request)):
            if request.uuid not in self._sending:
                self._sending.add(request.uuid)
                self.tasks.spawn(self._insist(request, route, route.cancel, task))
        elif self._owed.get(request.uuid) is owed:  # Or else its start has named the task meanwhile.
            del self._owed[request.uuid]

    async def _task_of(self, request: Request) -> JsonObject | None:
        """None if there is nothing to cancel."""
        note = await self._note(request.uuid)
        if "answered" in note:
            return None
        if secret := await self._note(f"{request.uuid}:secret"):
            return secret
        if rules.has_secrets(request):
            log.warning("A cancel can't be sent, since its secret has expired", request=request.uuid)
            return None
        return rules.own_notes(request).get("task") or note.get("task")

    async def _insist(self, request: Request, route: Route, cancel: OwnCall, task: JsonObject) -> None:
        try:
            for failures in itertools.count():
                result, wait = await self._try(route, cancel, task, request.url or "")
                self._metrics.cancels.labels(result).inc()
                log.info("Tried to cancel a task", request=request.uuid, result=result)
                if result != "error":
                    break
                await asyncio.sleep(max(wait, pause_after(failures, min(route.every, 1))))
            await self._note_answer(request.uuid)
        finally:
            self._owed.pop(request.uuid, None)
            self._sending.discard(request.uuid)

    async def _try(self, route: Route, cancel: OwnCall, task: JsonObject, started_at: str) -> tuple[str, float]:
        if route.poll and await self._has_ended(route, task, started_at):
            return "needless", 0
        try:
            reply = await self._upstream.cancel(cancel, task, started_at)
        except (NoReply, NoToken):
            return "error", 0
        except Uncallable as reason:
            log.warning("A cancel can't be sent", reason=str(reason))
            return "refused", 0
        if reply["status"] in _TRY_AGAIN:
            return "error", messages.retry_after(reply)
        return "accepted" if reply["status"] < 400 else "refused", 0

    async def _has_ended(self, route: Route, task: JsonObject, started_at: str) -> bool:
        """An API that has restarted may have given the id to another task, which must not be canceled."""
        with suppress(NoReply, NoToken, Uncallable, TimeoutError):
            async with asyncio.timeout(_LOOK_WITHIN):
                scope = await self._upstream.poll(route, task, started_at)
                return rules.outcome_of(route, scope) is not None and not rules.needs_patience(route, scope)
        return False

    async def _note_answer(self, uuid: str) -> None:
        while True:
            with suppress(client.ActivityError):
                return await self._notes.write(uuid, {"answered": True})
            await asyncio.sleep(1)

    async def _note(self, name: str) -> JsonObject:
        note = (await self._notes.read(name)).get("value")
        return note if isinstance(note, dict) else {}


def _as_time(value: Json) -> datetime | None:
    with suppress(TypeError, ValueError, OverflowError):
        return datetime.fromisoformat(value).astimezone(UTC)
    return None
