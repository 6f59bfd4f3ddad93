"""Joins the parts of a wrapper, serves them, and stops them in order."""

import asyncio
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from activity_service import client
from activity_service.client import AsyncClient
from activity_service.client.transport import LONGEST_HEADER
from activity_service.wrapper.auth import Login
from activity_service.wrapper.callbacks import Callbacks
from activity_service.wrapper.canceling import Cancels
from activity_service.wrapper.following import Following
from activity_service.wrapper.limits import LIGHT_BYTES
from activity_service.wrapper.metrics import Metrics
from activity_service.wrapper.proxy import Proxy, drop_added_headers
from activity_service.wrapper.redaction import Masking
from activity_service.wrapper.routes import Configuration
from activity_service.wrapper.starting import Starts
from activity_service.wrapper.tasks import Tasks
from activity_service.wrapper.upstream import Upstream

log = structlog.get_logger()

_CLAIM_WAIT = 20.0
_IDLE_FOR = 620.0  # Longer than a load balancer keeps an idle connection. It bounds a stall in the headers too.
_OVERRIDES = ("X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override")
_CALLS_END_WITHIN = 8.0  # aiohttp waits this long twice.
_STARTS_END_WITHIN = 22.0
_HANDED_BACK_WITHIN = 5.0


class CannotListen(Exception):
    pass


@dataclass(frozen=True)
class Addresses:
    host: str
    port: int
    metrics_port: int | None = None


class Wrapper:
    def __init__(self, configuration: Configuration, service: AsyncClient) -> None:
        self._configuration = configuration
        self._metrics = Metrics()
        login = Login(configuration.auth) if configuration.auth else None
        tokens = [route.callback.token for route in configuration.routes.values() if route.callback]
        masking = Masking(tokens, login.recent if login else ())
        self._upstream = Upstream(configuration, login)
        self._proxy = Proxy(configuration.upstream, configuration.tls)
        self._callbacks = Callbacks(configuration, service, masking, self._metrics)
        self._following = Following(configuration, service, self._upstream, self._callbacks, masking, self._metrics)
        self._cancels = Cancels(configuration, service, self._upstream, self._following, self._metrics)
        self._starts = Starts(configuration, service, self._proxy, self._cancels, masking, self._metrics)
        self._loops = Tasks()
        self._has_service: bool | None = None

    async def run(self, addresses: Addresses, stop: asyncio.Event) -> None:
        """A key that is refused ends it at once. A service that is away doesn't."""
        async with AsyncExitStack() as cleanup:
            cleanup.push_async_callback(self._upstream.close)
            cleanup.push_async_callback(self._proxy.close)
            calls, probes = self._runner_of_calls(), self._runner_of_probes()
            await calls.setup()
            await probes.setup()
            cleanup.push_async_callback(probes.cleanup)
            cleanup.push_async_callback(self._stop, calls)
            await self._meet_the_service()
            await _listen(calls, addresses.host, addresses.port)
            if addresses.metrics_port is not None:
                await _listen(probes, addresses.host, addresses.metrics_port)
            self._loops.spawn(self._keep_claiming())
            self._loops.spawn(self._keep_canceling())
            log.info("Wrapping", upstream=self._configuration.upstream, host=addresses.host, port=addresses.port)
            await stop.wait()

    async def _stop(self, calls: web.AppRunner) -> None:
        give_up = time.monotonic() + _STARTS_END_WITHIN
        await self._loops.stop()
        await asyncio.gather(calls.cleanup(), self._following.hand_back(_HANDED_BACK_WITHIN))
        await self._starts.tasks.stop(give_up - time.monotonic())
        await self._cancels.tasks.stop(2)

    async def _meet_the_service(self) -> None:
        """Between them, these two need both scopes."""
        try:
            await self._cancels.check_key()
            await self._following.claim(0)
            self._has_service = True
        except (client.Unauthorized, client.Forbidden):
            raise
        except client.ActivityError as error:
            self._lose_the_service(error)

    async def _keep_claiming(self) -> None:
        while True:
            try:
                await self._following.claim(_CLAIM_WAIT if self._has_service else 0)
            except client.ActivityError as error:
                self._lose_the_service(error)
                await asyncio.sleep(0.5)
            else:
                if not self._has_service:
                    log.info("The service is back")
                self._has_service = True

    async def _keep_canceling(self) -> None:
        """Where many requests are in flight, a look is slow, and is taken less often."""
        while True:
            began = time.monotonic()
            try:
                await self._cancels.look()
                took = time.monotonic() - began
            except client.ActivityError as error:
                log.debug("Could not look for canceled requests", reason=str(error))
                took = 0
            await asyncio.sleep(min(max(1, 10 * took), self._configuration.lease / 4))

    def _lose_the_service(self, error: client.ActivityError) -> None:
        if self._has_service is not False:
            log.warning("Waiting for the service", reason=str(error))
        self._has_service = False

    def _runner_of_calls(self) -> web.AppRunner:
        @web.middleware
        async def take(request: web.Request, handler: Handler) -> web.StreamResponse:
            """As middleware it gets every call, whatever the router makes of its path."""
            if routes := self._configuration.called_back_at(request.rel_url.raw_path):
                return await self._callbacks.handle(request, routes)
            for method in (request.method, *filter(None, map(request.headers.get, _OVERRIDES))):
                if found := self._configuration.route_for(method.upper(), request.rel_url.raw_path):
                    return await self._starts.handle(request, *found)
            self._metrics.calls.labels("passed").inc()
            return await self._proxy.pass_on(request)

        app = web.Application(middlewares=[take])
        app.on_response_prepare.append(drop_added_headers)
        return web.AppRunner(
            app,
            access_log=None,  # A URL may hold a credential.
            auto_decompress=False,
            handler_cancellation=True,
            keepalive_timeout=_IDLE_FOR,
            read_bufsize=LIGHT_BYTES,
            shutdown_timeout=_CALLS_END_WITHIN,
            max_line_size=LONGEST_HEADER,
            max_field_size=LONGEST_HEADER,
        )

    def _runner_of_probes(self) -> web.AppRunner:
        async def health(_: web.Request) -> web.Response:
            return web.json_response({"status": "ok"})

        async def readiness(_: web.Request) -> web.Response:
            status, text = (200, "ok") if self._has_service else (503, "The service does not answer.")
            return web.json_response({"status": text}, status=status)

        async def metrics(_: web.Request) -> web.Response:
            body = generate_latest(self._metrics.registry)
            return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

        app = web.Application()
        app.add_routes([web.get("/healthz", health), web.get("/readyz", readiness), web.get("/metrics", metrics)])
        return web.AppRunner(app, access_log=None, shutdown_timeout=1)


async def _listen(runner: web.AppRunner, host: str, port: int) -> None:
    try:
        await web.TCPSite(runner, host, port, backlog=1024).start()
    except OSError as error:
        raise CannotListen(f"Can't listen on {host}:{port} ({error.strerror}). Choose another address.") from None
