"""Sends a log in the background, so that whoever writes it never waits for the service."""

import asyncio
import logging
import threading
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import NamedTuple

from activity_service.client.errors import ActivityError, TooLarge, Unavailable
from activity_service.client.logs import calls_for, lines_of
from activity_service.client.models import JsonObject

_MOST_HELD = 16 * 1024 * 1024
_AT_A_TIME = 256 * 1024
_LINE_COST = 32
_LONGEST_STREAM = 32
_GATHERING = 0.2


class _Piece(NamedTuple):
    time: datetime
    stream: str | None
    text: bytes
    lines: int

    @property
    def cost(self) -> int:
        return len(self.text) + _LINE_COST * self.lines


class LogBuffer:
    """When it is full the oldest lines go, since the last ones say why work failed. The log tells how many went."""

    def __init__(self, send: Callable[[JsonObject], Awaitable[None]]) -> None:
        self.trouble: str | None = None
        """Why the log lacks its end, if it does."""
        self._send = send
        self._lock = threading.Lock()
        self._pieces: deque[_Piece] = deque()
        self._held = self._dropped = 0

    def write(self, text: bytes, stream: str | None) -> None:
        """Whole lines, from any thread. They are taken apart only when they are sent."""
        piece = _Piece(
            datetime.now(UTC), stream and stream[:_LONGEST_STREAM], text, text.count(b"\n") + (not text.endswith(b"\n"))
        )
        with self._lock:
            self._pieces.append(piece)
            self._held += piece.cost
        self._trim(_MOST_HELD)

    @asynccontextmanager
    async def sending(self, patience: float) -> AsyncIterator[None]:
        """After the block, what remains has `patience` seconds. Half way, it skips to the end."""
        closing = asyncio.Event()
        sender = asyncio.create_task(self._keep_sending(closing))
        try:
            yield
            closing.set()
            await asyncio.wait([sender], timeout=patience / 2)
            self._trim(0)
            await asyncio.wait([sender], timeout=patience / 2)
        finally:
            if sender.cancel():
                self.trouble = "The service did not take it in time."

    def _trim(self, most: int) -> None:
        with self._lock:
            while len(self._pieces) > 1 and self._held - self._pieces[0].cost > max(most, _AT_A_TIME):
                self._dropped += self._pop().lines

    def _pop(self) -> _Piece:
        self._held -= self._pieces[0].cost
        return self._pieces.popleft()

    async def _keep_sending(self, closing: asyncio.Event) -> None:
        while self._pieces or not closing.is_set():
            if self._held < _AT_A_TIME:
                with suppress(TimeoutError):
                    await asyncio.wait_for(closing.wait(), _GATHERING)
            try:
                for body in calls_for(self._take()):
                    await self._insist(body)
            except ActivityError as refusal:
                self.trouble = str(refusal)
                return

    def _take(self) -> Iterator[JsonObject]:
        with self._lock:
            dropped, self._dropped, enough = self._dropped, 0, max(0, self._held - _AT_A_TIME)
            taken = []
            while self._held > enough:
                taken.append(self._pop())
        if dropped:
            yield {"text": f"[{dropped:,} lines were dropped: they came faster than the service took them]"}
        for piece in taken:
            yield from lines_of(piece.text.decode(errors="replace"), time=piece.time.isoformat(), stream=piece.stream)

    async def _insist(self, body: JsonObject) -> None:
        while True:
            try:
                return await self._send(body)
            except TooLarge:
                if len(body["lines"]) > 1:
                    raise
                return await self._send(body | {"lines": ["[A line was dropped: it was too long for one call]"]})
            except Unavailable:
                await asyncio.sleep(_GATHERING)


current_buffer: ContextVar[LogBuffer | None] = ContextVar("log", default=None)


class _ToOwnJob(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            if buffer := current_buffer.get():
                buffer.write(self.format(record).encode(errors="backslashreplace"), record.levelname.lower())
        except Exception:
            self.handleError(record)
        # Python prints a warning that finds no handler. This one must not be the reason why that stops.
        printer = logging.lastResort
        if printer and record.levelno >= printer.level and self._is_alone(logging.getLogger(record.name)):
            printer.handle(record)

    def _is_alone(self, logger: logging.Logger | None) -> bool:
        return logger is None or (logger.handlers in ([], [self]) and self._is_alone(logger.parent))


_handler = _ToOwnJob()
_listeners: set[object] = set()


@contextmanager
def listening_to_logging() -> Iterator[None]:
    """What is logged goes to `current_buffer` too. Workers share the handler, or each line would come once for each."""
    _listeners.add(listener := object())
    logging.getLogger().addHandler(_handler)
    try:
        yield
    finally:
        _listeners.remove(listener)
        if not _listeners:
            logging.getLogger().removeHandler(_handler)
