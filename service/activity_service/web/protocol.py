"""One HTTP connection. It bounds what a caller can make the process hold or do before any key is seen."""

import asyncio
from http import HTTPStatus
from typing import Any

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong
from aiohttp.streams import EMPTY_PAYLOAD, StreamReader

from activity_service.errors import Invalid, Problem, Unavailable, quoted
from activity_service.jsontext import encode
from activity_service.memory.budgets import LIGHT_BYTES, Account, Budget
from activity_service.settings import Settings
from activity_service.web.replies import PROBLEM_TYPE, problem_document, refuse

_LONGEST_LINE = 256 * 1024  # Room for a query with eight values of 2 KiB, percent-encoded, and its cursor.
_LONGEST_HEADER = 8190
_LARGEST_HEAD = _LONGEST_LINE + 64 * 1024
_END_OF_HEAD = b"\r\n\r\n"
_LINGER = 5.0


class HeadTooLarge(Problem):
    status, code = 431, "head_too_large"

    def __init__(self) -> None:
        super().__init__(
            f"The request line and headers are too long. A header may have {_LONGEST_HEADER:,} bytes, "
            f"the URL {_LONGEST_LINE:,}, and all together {_LARGEST_HEAD:,}."
        )


class HeadTooSlow(Problem):
    status, code = 408, "head_timeout"


class Server(web.Server):
    def __init__(self, plain: web.Server, settings: Settings, heads: Budget) -> None:
        """A handler is cancelled when its caller hangs up. Writes run in tasks of their own, and are not."""
        super().__init__(plain.request_handler, request_factory=plain.request_factory, handler_cancellation=True)
        self._settings = settings
        self._heads = heads

    def __call__(self) -> web.RequestHandler:
        return _Connection(self, self._settings, self._heads)


class _Connection(web.RequestHandler):
    def __init__(self, server: Server, settings: Settings, heads: Budget) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            keepalive_timeout=settings.idle_timeout,
            max_line_size=_LONGEST_LINE,
            max_field_size=_LONGEST_HEADER,
            read_bufsize=LIGHT_BYTES,
            lingering_time=0,  # aiohttp's own lingering goes on inflating a body that was refused.
        )
        self._patience = settings.head_timeout
        self._account = Account(heads)
        self._head_bytes = 0
        self._deadline: asyncio.TimerHandle | None = None
        self._body: StreamReader = EMPTY_PAYLOAD
        self._discarding = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._expect_head()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._forget_head()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        in_head = bool(data) and self._body.is_eof() and not self._upgraded and self._payload_parser is None
        if in_head and not self._discarding and _END_OF_HEAD not in data:
            self._count(len(data))
        if self._discarding:
            return
        heads = self._request_count
        super().data_received(data)
        if self._request_count > heads:
            self._forget_head()
            self._body = self._messages[-1][1]
            self._count_pipelined(data)
        elif in_head:
            self._expect_head()

    def handle_error(
        self, request: web.BaseRequest, status: int = 500, exc: BaseException | None = None, message: str | None = None
    ) -> web.StreamResponse:
        if status != HTTPStatus.BAD_REQUEST:
            return super().handle_error(request, status, exc, message)
        self._discarding = True
        cause = (message or "").partition("\n")[0].rstrip(":")
        too_large = isinstance(exc, LineTooLong) or cause.startswith("Too many headers")
        return refuse(HeadTooLarge() if too_large else Invalid(f"The call is not valid HTTP: {quoted(cause)}."))

    async def finish_response(self, request: web.BaseRequest, resp: web.StreamResponse, *rest: Any) -> Any:
        """A reply that leaves input unread closes the connection."""
        unread = self._discarding or not request.content.is_eof()
        if unread or resp.status == HTTPStatus.UNAUTHORIZED:
            resp.force_close()
        finished = await super().finish_response(request, resp, *rest)
        if unread and self.transport:
            self._linger(self.transport)
            await asyncio.sleep(_LINGER)  # The caller's hanging up cancels it.
        return finished

    def _linger(self, transport: asyncio.Transport) -> None:
        """Closing with input unread would reset the connection, and the caller might never see the reply."""
        self._discarding = True
        if not transport.is_closing():
            transport.resume_reading()
            transport.write_eof()

    def _count(self, size: int) -> None:
        self._head_bytes += size
        if self._head_bytes > _LARGEST_HEAD:
            self._turn_away(HeadTooLarge())
        elif self._head_bytes > LIGHT_BYTES and not self._account.try_take(self._head_bytes - self._account.size):
            self._turn_away(
                Unavailable("The service has as many long heads as it takes. Try again.", code="overloaded")
            )

    def _count_pipelined(self, data: bytes) -> None:
        """The start of a long head may have come together with the call before it."""
        if len(data) > LIGHT_BYTES and self._body.is_eof() and not self._upgraded:
            rest = len(data) - data.rfind(_END_OF_HEAD) - self._body.total_bytes
            if rest > LIGHT_BYTES:
                self._expect_head()
                self._count(rest)

    def _expect_head(self) -> None:
        self._deadline = self._deadline or self._loop.call_later(self._patience, self._give_up)

    def _forget_head(self) -> None:
        if self._deadline:
            self._deadline.cancel()
        self._deadline, self._head_bytes = None, 0
        self._account.resize(0)

    def _give_up(self) -> None:
        if self._head_bytes:
            self._turn_away(HeadTooSlow(f"The headers did not arrive within {self._patience:g} seconds."))
        else:
            self.force_close()

    def _turn_away(self, problem: Problem) -> None:
        """There is no request yet for aiohttp to answer, so this writes the reply itself."""
        if self._request_in_progress or self._messages or not self.transport or self.transport.is_closing():
            self._discarding = True
            self.force_close()
            return
        body = encode(problem_document(problem))
        lines = (
            f"HTTP/1.1 {problem.status} {HTTPStatus(problem.status).phrase}",
            f"Content-Type: {PROBLEM_TYPE}",
            f"Content-Length: {len(body)}",
            "Connection: close",
            *(["Retry-After: 1"] if isinstance(problem, Unavailable) else []),
        )
        self.transport.write("\r\n".join(lines).encode() + _END_OF_HEAD + body)
        self._linger(self.transport)
        if self._deadline:
            self._deadline.cancel()
        self._deadline = self._loop.call_later(_LINGER, self.force_close)
