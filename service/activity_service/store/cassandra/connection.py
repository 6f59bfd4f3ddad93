"""The driver's sockets and timers, on the service's own event loop.

The driver calls these classes from the loop for each statement, and from its own threads to connect, prepare and read
metadata. Those threads wait for the loop, so the loop must never make one of the driver's blocking calls.
"""

import asyncio
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar, cast

from cassandra import AuthenticationFailed
from cassandra.connection import Connection, ConnectionException, ConnectionShutdown
from cassandra.protocol import OptionsMessage, ProtocolHandler

from activity_service.store.cassandra.framing import FrameReader, in_segments

_TIMER_TICK = 0.1
_HEARTBEAT_EVERY = 2.5
_MOST_SILENT_BEATS = 5
_BLOCKING_TIMEOUT = 30.0
_WRITE_BYTES = 1024 * 1024
_NAME_MISMATCHES = (62, 64)  # OpenSSL's codes for the wrong host name and the wrong address.


class LoginFailed(ConnectionException):  # type: ignore[misc]
    """Stands in for `AuthenticationFailed`, after which the driver would never try that node again."""


class Reactor:
    """What the connections of one cluster share. Made on the loop, and used from any thread."""

    def __init__(self, hosts: Mapping[str, Sequence[str]]) -> None:
        """`hosts` gives the addresses of each host in the store's URL."""
        self.loop = asyncio.get_running_loop()
        self.failures: dict[str, str] = {}
        """Why each node that could not be connected to could not."""
        self._hosts = hosts
        self._thread = threading.get_ident()
        self._timers: dict[_Timer, tuple[float, Callable[[], None]]] = {}
        self._ticking = False

    def connection_class(self) -> type["LoopConnection"]:
        return type("LoopConnection", (LoopConnection,), {"reactor": self})

    def on_loop(self) -> bool:
        return threading.get_ident() == self._thread

    def soon(self, callback: Callable[..., object], *arguments: object) -> None:
        with suppress(RuntimeError):  # At exit the driver closes what is left, and the loop has closed by then.
            (self.loop.call_soon if self.on_loop() else self.loop.call_soon_threadsafe)(callback, *arguments)

    def names_for(self, address: str) -> list[str]:
        """What a node's certificate may name, likeliest first.

        The driver knows a peer only by the address that another node gave. Reverse DNS is no proof of a name, so the
        names are those that the operator wrote.
        """
        own = [host for host, addresses in self._hosts.items() if address in addresses]
        return list(dict.fromkeys([*own, address, *self._hosts]))

    def timer(self, seconds: float, callback: Callable[[], None]) -> "_Timer":
        """Each statement has a timer and almost none fires, so they share one coarse timer of the loop."""
        timer = _Timer(self._timers)
        self._timers[timer] = (time.monotonic() + seconds, callback)
        self._keep_ticking()
        return timer

    def _keep_ticking(self) -> None:
        if self._timers and not self._ticking:
            self._ticking = True
            self.soon(self.loop.call_later, _TIMER_TICK, self._tick)

    def _tick(self) -> None:
        self._ticking = False
        self._keep_ticking()
        now = time.monotonic()
        for timer, (due, callback) in self._timers.copy().items():
            if due <= now and timer in self._timers:
                timer.cancel()
                callback()


class _Timer:
    __slots__ = ("_pending",)

    def __init__(self, pending: dict["_Timer", Any]) -> None:
        self._pending = pending

    def cancel(self) -> None:
        self._pending.pop(self, None)


class LoopConnection(Connection, asyncio.Protocol):  # type: ignore[misc]
    """Sends the frames of one turn of the loop in one write.

    While the node reads too slowly, frames wait here, and one whose statement times out is never sent. So a stalled
    node holds no more memory than the statements in flight.
    """

    reactor: ClassVar[Reactor]

    # Keeps the driver's thread from sending heartbeats: it would blame the node for any pause of the loop.
    is_idle = False

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._transport: asyncio.Transport | None = None
        self._task: asyncio.Task[None] | None = None
        self._reader = FrameReader()
        self._outbox: deque[tuple[int, bytes]] = deque()
        self._flush_due = False
        self._paused = False
        self._silent_beats = 0
        self.reactor.soon(self._start)

    # What the driver calls, from any thread

    @classmethod
    def factory(cls, endpoint: Any, *arguments: Any, **options: Any) -> Any:
        try:
            connection = super().factory(endpoint, *arguments, **options)
        except Exception as error:
            cls.reactor.failures[str(endpoint)] = str(error)
            if isinstance(error, AuthenticationFailed):
                raise LoginFailed(str(error), endpoint) from error
            raise
        cls.reactor.failures.pop(str(endpoint), None)
        return connection

    @classmethod
    def create_timer(cls, timeout: float, callback: Callable[[], None]) -> _Timer:
        return cls.reactor.timer(timeout, callback)

    def send_msg(
        self,
        msg: Any,
        request_id: int,
        cb: Callable[[Any], None],
        encoder: Callable[..., bytes] = ProtocolHandler.encode_message,
        decoder: Callable[..., Any] = ProtocolHandler.decode_message,
        result_metadata: Any = None,
    ) -> int:
        if self.is_closed or self.is_defunct:
            raise ConnectionShutdown(f"The connection to {self.endpoint} is closed")
        frame = encoder(msg, request_id, self.protocol_version, None, False)
        self._requests[request_id] = (cb, decoder, result_metadata)
        self._outbox.append((request_id, frame))
        if not self._flush_due:
            self._flush_due = True
            self.reactor.soon(self._flush)
        return len(frame)

    def wait_for_response(self, msg: Any, timeout: float | None = None, **options: Any) -> Any:
        """The driver would wait for ever for a new connection's `USE`, and so could never be shut down."""
        return super().wait_for_response(msg, timeout or _BLOCKING_TIMEOUT, **options)

    def close(self) -> None:
        with self.lock:
            if self.is_closed:
                return
            self.is_closed: bool = True
        self.reactor.soon(self._stop)
        if not self.is_defunct:
            self.error_all_requests(ConnectionShutdown(f"The connection to {self.endpoint} was closed"))

    # What the loop calls

    def data_received(self, data: bytes) -> None:
        self._silent_beats = 0
        try:
            for header, body in self._reader.feed(data, self._is_checksumming_enabled):
                self.process_msg(header, body)
        except Exception as error:
            self.defunct(error)

    def pause_writing(self) -> None:
        self._paused = True

    def resume_writing(self) -> None:
        self._paused = False
        self.reactor.soon(self._flush)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport:  # If not, it was a TLS handshake that `_connect` knows to have failed.
            self.defunct(ConnectionShutdown(f"{self.endpoint} closed the connection" + (f": {exc}" if exc else "")))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def _start(self) -> None:
        self._task = self.reactor.loop.create_task(self._run())

    def _stop(self) -> None:
        self._outbox.clear()
        if self._task:
            self._task.cancel()
        if self._transport:
            self._transport.abort()

    async def _run(self) -> None:
        try:
            await self._connect()
            self._send_options_message()
            await self._send_heartbeats()
        except Exception as error:
            self.defunct(error)

    async def _connect(self) -> None:
        """Both kinds of loop turn Nagle's algorithm off, which would add 40 ms to any statement over 4 KiB."""
        address, port = self.endpoint.resolve()
        mismatches = []
        for name in self.reactor.names_for(address) if self.ssl_context else [None]:
            try:
                await self.reactor.loop.create_connection(
                    lambda: self, address, port, ssl=self.ssl_context, server_hostname=name
                )
                return
            except ssl.SSLCertVerificationError as error:
                if error.verify_code not in _NAME_MISMATCHES:
                    raise
                mismatches.append(name)
        raise ConnectionException(f"the certificate of {self.endpoint} names none of {mismatches}")

    async def _send_heartbeats(self) -> None:
        """Counts beats and not seconds, so that time in which this process stood still is not held against the node."""
        while self._silent_beats < _MOST_SILENT_BEATS:
            await asyncio.sleep(_HEARTBEAT_EVERY)
            self._silent_beats += 1
            if self._silent_beats == 2 and self.connected_event.is_set():
                with self.lock:
                    stream = self.get_request_id()
                self.send_msg(OptionsMessage(), stream, lambda _: None)
        raise ConnectionShutdown(f"{self.endpoint} has stopped answering")

    def _flush(self) -> None:
        self._flush_due = False
        if self._paused:
            self._drop_abandoned()
        while self._outbox and not self._paused and self._transport and not self._transport.is_closing():
            frames, size = [], 0
            while self._outbox and size < _WRITE_BYTES:
                stream, frame = self._outbox.popleft()
                if self._is_wanted(stream):
                    frames.append(frame)
                    size += len(frame)
            self._transport.write(in_segments(frames) if self._is_checksumming_enabled else b"".join(frames))

    def _drop_abandoned(self) -> None:
        for _ in range(len(self._outbox)):
            if self._is_wanted((waiting := self._outbox.popleft())[0]):
                self._outbox.append(waiting)

    def _is_wanted(self, stream: int) -> bool:
        """If not, frees the stream: the driver keeps it for a late answer, and an unsent frame gets none."""
        if stream in self._requests:
            return True
        with self.lock:
            if stream in self.orphaned_request_ids:
                self.orphaned_request_ids.remove(stream)
                self.in_flight -= 1
            self.request_ids.append(stream)
        return False
