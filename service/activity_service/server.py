"""Runs one serving process until it is told to stop."""

import asyncio
import gc
import os
import signal
import socket
import sys
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import structlog
from aiohttp import web

from activity_service.app import GATEWAY, SERVICE, create_app
from activity_service.errors import SetupError
from activity_service.memory.allocator import return_large_blocks
from activity_service.settings import Settings
from activity_service.store.address import parse_address
from activity_service.web.protocol import Server

T = TypeVar("T")

log = structlog.get_logger()

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_BACKLOG = 2048
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # At the default of 700, the calls in progress are examined over and over.
_LAST_REPLIES_WITHIN = 2


def run(main: Coroutine[Any, Any, T]) -> T:
    return_large_blocks()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        return runner.run(main)


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform != "win32":
        with suppress(ImportError):
            import uvloop

            return uvloop.new_event_loop()
    return asyncio.new_event_loop()


class _Runner(web.AppRunner):
    async def _make_server(self) -> web.Server:
        plain, runtime = await super()._make_server(), self.app[SERVICE].runtime
        return Server(plain, runtime.settings, runtime.budgets.headers)

    async def cleanup(self) -> None:
        """aiohttp stops reading as soon as it shuts down, which would strand a call whose body is still arriving."""
        for site in self.sites:
            await site.stop()
        await self.app[GATEWAY].admission.drain()
        await super().cleanup()


def make_runner(app: web.Application) -> web.AppRunner:
    return _Runner(app, shutdown_timeout=_LAST_REPLIES_WITHIN)


def bind(host: str, port: int, *, shared: bool = False) -> list[socket.socket]:
    """Sockets that hold the port, but take no calls until they are served."""
    sockets: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
        for family, address in dict.fromkeys((family, address) for family, _, _, _, address in found):
            with suppress(*([OSError] if sockets else [])):  # A name may have addresses of a family that is turned off.
                sockets.append(_bound(family, (address[0], port, *address[2:]), shared))
                port = sockets[0].getsockname()[1]
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SetupError(f"Can't listen on {host}:{port}: {cause}. Choose another --host or --port.") from error
    return sockets


def _bound(family: int, address: tuple[Any, ...], shared: bool) -> socket.socket:
    listener = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if os.name == "posix":  # On Windows this option would let another program take the port.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if shared:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        listener.bind(address)
    except OSError:
        listener.close()
        raise
    return listener


def _allow_open_files(wanted: int) -> None:
    """Each stream takes one, and a process often starts with room for only 1,024."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (min(wanted, hard) if hard >= 0 else wanted, hard))


def on_stop_signals(stop: Callable[[], object]) -> None:
    """Windows lacks the event loop's own signal handlers."""
    loop = asyncio.get_running_loop()
    for number in STOP_SIGNALS:
        try:
            loop.add_signal_handler(number, stop)
        except NotImplementedError:
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))


async def serve(
    settings: Settings, sockets: Sequence[socket.socket], *, api: bool = True, stopping: asyncio.Event | None = None
) -> None:
    """Serve until a stop signal comes or `stopping` is set, and then finish the calls in progress."""
    stopping = stopping or asyncio.Event()
    on_stop_signals(stopping.set)
    _allow_open_files(settings.max_connections + settings.max_calls + _BACKLOG)
    runner = make_runner(create_app(settings, api=api))
    starting, stopped = asyncio.create_task(runner.setup()), asyncio.create_task(stopping.wait())
    await asyncio.wait((starting, stopped), return_when=asyncio.FIRST_COMPLETED)
    if not starting.done():
        starting.cancel()
        return
    starting.result()
    try:
        for listener in sockets:
            await web.SockSite(runner, listener, backlog=_BACKLOG).start()
        where = {"url": url_of(sockets[0])} if sockets else {}
        log.info("Serving" if api else "Following", **where, store=str(parse_address(settings.store)))
        await stopped
        log.info("Stopping")
    finally:
        await runner.cleanup()


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
