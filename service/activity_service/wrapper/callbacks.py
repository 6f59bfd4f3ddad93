"""Takes an API's callbacks, and hands them to whichever wrapper follows the task.

That may be another wrapper, or none yet, so a callback is stored under its task's id before it is answered. The note
lists what the rules read of each, in the order of their coming, and the first that ends the task counts.
"""

import asyncio
import hashlib
import hmac
from collections.abc import AsyncGenerator
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from weakref import WeakValueDictionary

import msgspec
import structlog
from aiohttp import web

from activity_service import client
from activity_service.client import AsyncClient, Request
from activity_service.client.models import Json, JsonObject
from activity_service.wrapper import messages, rules
from activity_service.wrapper.expressions import Expression, as_text, nested, value_at
from activity_service.wrapper.limits import Pace, Place, Stalled
from activity_service.wrapper.metrics import Metrics
from activity_service.wrapper.notes import KEPT, Notes
from activity_service.wrapper.proxy import next_chunk, problem, stalled, unavailable
from activity_service.wrapper.redaction import Masking, without_credentials
from activity_service.wrapper.routes import Configuration, Route

log = structlog.get_logger()

_MOST_LISTED = 32
_MOST_OF_ONE, _MOST_OF_ALL = 256 * 1024, 900 * 1024
_LARGE_AT_ONCE = 8
_TRIES = 10
_DAY = 86400


class _NoRoom(Exception):
    pass


class Callbacks:
    def __init__(self, configuration: Configuration, service: AsyncClient, masking: Masking, metrics: Metrics) -> None:
        self._notes = Notes(service, configuration.name, "callbacks")
        self._look_every = configuration.lease / 4
        self._masking, self._metrics = masking, metrics
        self._large = asyncio.Semaphore(_LARGE_AT_ONCE)
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._arrivals: WeakValueDictionary[str, asyncio.Event] = WeakValueDictionary()

    async def handle(self, call: web.Request, routes: list[Route]) -> web.Response:
        """`routes` are those with the call's path as their callback's."""
        with Place(self._large) as place:
            reply = await self._take(call, [route for route in routes if _has_token(call, route)], place)
        result = "stored" if reply.status < 300 else "refused" if reply.status < 500 else "error"
        self._metrics.callbacks.labels(result).inc()
        return reply

    async def each_for(self, route: Route, request: Request, task_id: Json) -> AsyncGenerator[JsonObject | None]:
        """Those that have come since the request was made, and then None, again and again."""
        name, told = _name(route, task_id), list[JsonObject]()
        arrival = self._arrivals.setdefault(name, asyncio.Event())
        while True:
            arrival.clear()
            with suppress(client.ActivityError):
                listed = _listed_in(note := await self._notes.read(name))
                # An API may have used the id before. Both times are the service's, so no wrapper's clock matters.
                new = [
                    each
                    for each in listed
                    if each not in told and datetime.fromisoformat(each["time"]) >= request.created
                ]
                if len(new) < len(listed) and _is_crowded(listed):
                    with suppress(client.VersionMismatch):
                        await self._notes.write(name, new, _life_of(route), over=note)
                for each in new:
                    yield each["scope"]
                told = listed
                yield None
            with suppress(TimeoutError):
                await asyncio.wait_for(arrival.wait(), self._look_every)

    async def _take(self, call: web.Request, routes: list[Route], place: Place) -> web.Response:
        if not routes:
            detail = "A callback needs its route's token, as ?token= or as a bearer."
            return _with(problem(401, "unauthorized", detail), "WWW-Authenticate", "Bearer")
        if call.method != "POST":
            return _with(problem(405, "method_not_allowed", "A callback must be a POST."), "Allow", "POST")
        try:
            raw = await messages.read_up_to(partial(next_chunk, call, Pace()), messages.MOST_READ, place)
        except Stalled:
            return stalled()
        if len(raw) > messages.MOST_READ:
            return problem(413, "limit_exceeded", f"A callback's body may have {messages.MOST_READ:,} bytes.")
        await place.cover(messages.size_of(raw, call.headers))
        seen = messages.reply_of(200, call.headers, raw) | {"query": messages.fields_of(call.rel_url.raw_query_string)}
        seen |= {name: without_credentials(seen[name]) for name in ("headers", "query")}
        return await self._store_for(routes, {"poll": seen})

    async def _store_for(self, routes: list[Route], scope: JsonObject) -> web.Response:
        finders = [(route, route.callback.task_id) for route in routes if route.callback]
        named = [(route, found) for route, finder in finders if (found := rules.id_in(finder, scope)) is not None]
        if not named:
            return problem(400, "invalid", f"The callback names no task. {finders[0][1].nothing()}")
        try:
            for route, task_id in named:
                if (kept := _what_is_read(route, scope)) is None:
                    return problem(413, "limit_exceeded", f"The rules read over {_MOST_OF_ONE:,} bytes of it.")
                await self._store(route, task_id, self._masking.of(kept))
        except (client.ActivityError, _NoRoom) as error:
            log.warning("A callback was not stored", route=routes[0].match, reason=str(error))
            return unavailable("The callback could not be stored. Send it again.")
        return web.json_response({"status": "stored"})

    async def _store(self, route: Route, task_id: Json, scope: JsonObject) -> None:
        name = _name(route, task_id)
        async with self._turns.setdefault(name, asyncio.Lock()):
            for _ in range(_TRIES):
                note = await self._notes.read(name)
                with suppress(client.VersionMismatch):
                    listed = _with_another(route, task_id, _listed_in(note), scope)
                    await self._notes.write(name, listed, _life_of(route), over=note)
                    break
            else:
                raise _NoRoom("too many came for one task at once")
        if arrival := self._arrivals.get(name):
            arrival.set()


def _has_token(call: web.Request, route: Route) -> bool:
    """A `+` in a token is often put into a URL as it is."""
    assert route.callback
    scheme, _, bearer = call.headers.get("Authorization", "").partition(" ")
    queries = call.rel_url.raw_query_string, call.rel_url.raw_query_string.replace("+", "%2B")
    given = [
        bearer.strip() * (scheme.lower() == "bearer"),
        *(messages.fields_of(each).get("token") for each in queries),
    ]
    return any(
        hmac.compare_digest((each or "").encode(errors="replace"), route.callback.token.encode()) for each in given
    )


def _with(reply: web.Response, header: str, value: str) -> web.Response:
    reply.headers[header] = value
    return reply


def _name(route: Route, task_id: Json) -> str:
    return hashlib.sha256(f"{route.match}\n{as_text(task_id)}".encode()).hexdigest()[:32] + ":secret"


def _life_of(route: Route) -> int:
    return int(min(KEPT, (route.timeout or 0) + _DAY))


def _size_of(value: Json) -> int:
    return len(msgspec.json.encode(value))


def _is_crowded(listed: list[JsonObject]) -> bool:
    return len(listed) > _MOST_LISTED // 2 or _size_of(listed) > _MOST_OF_ALL - _MOST_OF_ONE


def _listed_in(note: JsonObject) -> list[JsonObject]:
    """The latest has no time of its own yet. It came when the note was written."""
    if not note:
        return []
    written = datetime.fromisoformat(note["expires"]) - timedelta(seconds=note["ttl"])
    return [{"time": written.isoformat()} | each for each in note["value"]]


def _what_is_read(route: Route, scope: JsonObject) -> JsonObject | None:
    """If that is too much, only what tells the outcome."""

    def read_by(expressions: list[Expression | None]) -> JsonObject:
        paths = {("poll", "status"), *(path for each in expressions if each for path in each.paths)}
        return nested((path, value_at(scope, path)) for path in paths)

    whole = read_by([*route.ending, route.progress, route.message])
    least = read_by([*route.deciding]) | {"is_cut": True}
    return next((each for each in (whole, least) if _size_of(each) <= _MOST_OF_ONE), None)


def _with_another(route: Route, task_id: Json, listed: list[JsonObject], scope: JsonObject) -> list[JsonObject]:
    """What surely ends nothing makes way for it. So does a repeat of it, if nothing came between."""
    if not any(rule.reads(root) for rule in route.deciding for root in ("call", "start")):
        listed = [each for each in listed if rules.outcome_of(route, each["scope"] | {"task_id": task_id})]
    listed = [*(listed[:-1] if listed and listed[-1]["scope"] == scope else listed), {"scope": scope}]
    if len(listed) > _MOST_LISTED or _size_of(listed) > _MOST_OF_ALL:
        raise _NoRoom("too many wait for a wrapper to follow their task")
    return listed
