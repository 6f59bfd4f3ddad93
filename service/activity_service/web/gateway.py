"""What every call goes through: the guard, the key, admission, parsing, and at the end errors, metrics and the log."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Protocol

import structlog
from aiohttp import web
from marshmallow import fields
from prometheus_client import Counter, Histogram

from activity_service.actors import Actor, acting
from activity_service.errors import Forbidden, Invalid, NotFound, OutOfMemory, Problem, TooMany, quoted
from activity_service.jsontext import JsonObject
from activity_service.memory.budgets import Account
from activity_service.names import NAMESPACE
from activity_service.runtime import Ending, Runtime
from activity_service.settings import Settings
from activity_service.store.namespaced import DEFAULT
from activity_service.traces import Trace, trace_in
from activity_service.web import cors
from activity_service.web.access import NOBODY, Access, Caller
from activity_service.web.admission import Admission, CallerShare
from activity_service.web.bodies import most_bytes, read_body
from activity_service.web.endpoints import Call, Endpoint, Handler, parse_parameters
from activity_service.web.fields import Shape
from activity_service.web.large_replies import PIECE_BYTES, send_in_pieces
from activity_service.web.replies import refuse

log = structlog.get_logger()

CALLS = Counter("activity_http_calls", "Calls answered.", ["method", "route", "status"])
SECONDS = Histogram(
    "activity_http_seconds",
    "Time to answer a call.",
    ["method", "route"],
    buckets=(0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10),
)

_HUNG_UP = 499
_SLOW_BODY = 1.0
_CALLER_NAME = web.RequestKey[str | None]("caller")
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")

RawHandler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class NotAllowed(Problem):
    status, code = 405, "method_not_allowed"


class Bug(Problem):
    status, code = 500, "internal_error"

    def __init__(self) -> None:
        super().__init__("The service met a fault of its own. Its log has the details.")


class Doorkeeper(Protocol):
    async def identify(self, request: web.Request, endpoint: Endpoint, namespace: str) -> Caller:
        """Refuses a caller who may not use the namespace."""

    def watching(self, caller: Caller, ending: Ending) -> AbstractContextManager[None]:
        """Within this block, the ending comes once the caller may no longer do what it could."""


class Gateway:
    def __init__(self, settings: Settings, access: Access) -> None:
        self._settings = settings
        self._access = access
        self._public_url = settings.public_url.rstrip("/")
        self.admission = Admission(settings)

    def add(
        self, app: web.Application, endpoint: Endpoint, handler: Handler, runtime: Runtime, doorkeeper: Doorkeeper
    ) -> None:
        # aiohttp's own pattern for a segment leaves out braces, which a uuid may have.
        pattern, serve = endpoint.path.replace("}", ":[^/]+}"), self._serving(endpoint, handler, runtime, doorkeeper)
        for path in (pattern, f"/ns/{{namespace:{NAMESPACE}}}{pattern}"):
            app.router.add_route(endpoint.method, path, serve)
            if endpoint.method == "GET" and not endpoint.stream:
                app.router.add_route("HEAD", path, serve)

    @web.middleware
    async def middleware(self, request: web.Request, handler: RawHandler) -> web.StreamResponse:
        began, status = time.perf_counter(), _HUNG_UP
        try:
            response = await self._answer(request, handler)
            status = response.status
            if self.admission.draining:
                response.force_close()
            return response
        finally:
            self._record(request, status, time.perf_counter() - began)

    async def _answer(self, request: web.Request, handler: RawHandler) -> web.StreamResponse:
        try:
            self._access.guard(request)
            return (
                cors.answer_preflight(self._access, request) if cors.is_preflight(request) else await handler(request)
            )
        except TooMany as problem:
            response = refuse(problem)
            response.headers["Retry-After"] = str(problem.retry_after)
            return response
        except Problem as problem:
            return refuse(problem)
        except web.HTTPMethodNotAllowed as error:
            allowed = sorted(error.allowed_methods)
            response = refuse(
                NotAllowed(f"This route doesn't take {quoted(request.method)}. Use {' or '.join(allowed)}.")
            )
            response.headers["Allow"] = ", ".join(allowed)
            return response
        except web.HTTPNotFound:
            if re.fullmatch(f"/ns/{NAMESPACE}", request.path):  # The dashboard's URLs are relative to the slash.
                return web.Response(status=308, headers={"Location": request.path.removeprefix("/ns/") + "/"})
            return refuse(NotFound(f"There is no route {quoted(request.path)}. See /docs.", code="no_route"))
        except MemoryError:
            log.error("A call ran out of memory. Lower --memory-budget", route=_route(request))
            return refuse(OutOfMemory())
        except Exception:
            log.exception("A call failed", route=_route(request))
            return refuse(Bug())

    def _record(self, request: web.Request, status: int, seconds: float) -> None:
        """By route and never by path: a path holds ids, and may hold a secret."""
        method, route = request.method if request.method in _METHODS else "other", _route(request)
        calls, durations = _series(method, route, status)
        calls.inc()
        durations.observe(seconds)
        if self._settings.access_log:
            who = {"namespace": _namespace(request), "by": request.get(_CALLER_NAME), "peer": request.remote}
            log.info("Call", method=method, route=route, status=status, ms=round(seconds * 1000, 1), **who)

    def _serving(self, endpoint: Endpoint, handler: Handler, runtime: Runtime, doorkeeper: Doorkeeper) -> RawHandler:
        parameters, body = endpoint.parameters(), endpoint.body() if endpoint.body and not endpoint.reads_body else None
        budgets = runtime.budgets
        # Probes and metrics matter most under overload, so only the API is turned away.
        in_api = endpoint.path.startswith("/v1/")

        async def answer(
            request: web.Request, caller: Caller, share: CallerShare | None, timeout: asyncio.Timeout
        ) -> web.StreamResponse:
            namespace, began = _namespace(request), time.monotonic()

            @contextmanager
            def hold() -> Iterator[Ending]:
                parsed.resize(0)  # A call that waits has a few numbers for a body, however they were padded.
                with self.admission.hold(timeout, namespace, share) as ending, doorkeeper.watching(caller, ending):
                    yield ending

            async def confirm() -> None:
                if caller.credential and time.monotonic() - began > _SLOW_BODY:
                    await self._identify(request, endpoint, doorkeeper)

            with Account(budgets.parsed) as parsed, acting(Actor(caller.name, request.remote, trace=_trace(request))):
                loaded = _read_parameters(request, parameters, endpoint.free_parameters)
                sent = await read_body(request, body, budgets, parsed, optional=endpoint.body_optional) if body else {}
                await confirm()
                context = runtime.clock, namespace, runtime.whole.is_upgraded, confirm
                call = Call(request, caller, loaded, sent, self._public_url, hold, *context)
                if caller.token and not (endpoint.token and endpoint.token(caller.token, call)):
                    raise _not_granted()
                return await handler(call)

        async def serve(request: web.Request) -> web.StreamResponse:
            caller = await self._identify(request, endpoint, doorkeeper) if in_api or endpoint.scopes else NOBODY
            share = _share_of(request, endpoint, caller)
            async with self.admission.admit(_namespace(request), share) if in_api else asyncio.timeout(None) as timeout:
                response = await answer(request, caller, share, timeout)
                if isinstance(response, web.Response) and request.method != "HEAD":
                    content = response.body
                    if isinstance(content, bytes) and len(content) > PIECE_BYTES:
                        timeout.reschedule(None)
                        return await send_in_pieces(request, response, content, budgets.replies)
                return response

        return serve

    async def _identify(self, request: web.Request, endpoint: Endpoint, doorkeeper: Doorkeeper) -> Caller:
        if endpoint.stream:
            self._access.check_origin(request)  # CORS doesn't cover sockets, and a cookie goes along with any page's.
        caller = await doorkeeper.identify(request, endpoint, _namespace(request))
        request[_CALLER_NAME] = caller.name
        if caller.token:
            if endpoint.token is None:
                raise _not_granted()
        elif endpoint.root and not caller.is_root:
            raise Forbidden(
                "Authorization: this call needs a root key, one of ACTIVITY_API_KEYS.", code="insufficient_scope"
            )
        elif endpoint.scopes and endpoint.needs_role:
            caller.require(endpoint.scopes)
        return caller


def _trace(request: web.Request) -> Trace | None:
    parents = request.headers.getall("traceparent", None)
    return trace_in(parents, request.headers.getall("tracestate", ())) if parents else None


def _namespace(request: web.Request) -> str:
    return request.match_info.get("namespace", DEFAULT)


def _share_of(request: web.Request, endpoint: Endpoint, caller: Caller) -> CallerShare | None:
    """A key may use the whole worker. The only calls of the API that need neither key nor token are the hooks."""
    if caller.token:
        return CallerShare(caller.token.user, most_bytes(request))
    return None if endpoint.scopes else CallerShare(None)


def _not_granted() -> Forbidden:
    return Forbidden(
        "Authorization: the token was not granted this. It acts only as its sub, within its topics and set.",
        code="not_granted",
    )


@cache
def _series(method: str, route: str, status: int) -> tuple[Counter, Histogram]:
    return CALLS.labels(method, route, status), SECONDS.labels(method, route)


def _route(request: web.Request) -> str:
    resource = request.match_info.route.resource
    return resource.canonical.removeprefix("/ns/{namespace}") if resource else "none"


def _read_parameters(request: web.Request, shape: Shape, free: bool) -> JsonObject:
    query_string = request.rel_url.raw_query_string
    if not query_string and not shape.fields:
        return {}
    sent: JsonObject = {}
    for name, value in parse_parameters(query_string):
        if isinstance(shape.fields.get(name), fields.List):
            sent.setdefault(name, []).append(value)
        elif (name in shape.load_fields or not free) and sent.setdefault(name, value) != value:
            raise Invalid(f"{quoted(name)}: the parameter has two values. Send one.")
    return shape.read(sent, noun="parameter")
