"""Passes a call to the API, and its reply back, as they are."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress
from http import HTTPStatus

import aiohttp
from aiohttp import web
from multidict import CIMultiDict
from yarl import URL

from activity_service.client.transport import LONGEST_HEADER
from activity_service.wrapper.limits import Pace, Stalled

_HOP_BY_HOP = frozenset(
    (
        *("connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection"),
        *("te", "trailer", "transfer-encoding", "upgrade"),
    )
)
_AUTOMATIC = ("Accept", "Accept-Encoding", "Content-Type", "User-Agent")
_SAFE = ("GET", "HEAD", "OPTIONS")


class Unanswered(Exception):
    def __init__(self, fault: BaseException) -> None:
        super().__init__(type(fault).__name__)
        self.was_sent = not isinstance(fault, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError)


class Relay(web.StreamResponse):
    """The API's reply on its way to the caller. A caller who has gone is no error."""

    def __init__(self, call: web.Request, reply: aiohttp.ClientResponse, extra: Mapping[str, str]) -> None:
        super().__init__(status=reply.status, reason=_writable(reply.reason or ""), headers=_end_to_end(reply.headers))
        self.headers.update(extra)
        self.absent = [name for name in ("Content-Type", "Server") if name not in reply.headers]
        self._call = call
        self._is_heard = True

    async def send(self, chunk: bytes = b"") -> None:
        try:
            if self._is_heard:
                await self.prepare(self._call)
                await self.write(chunk)
        except ConnectionError:
            self._is_heard = False

    async def send_in_time(self, chunk: bytes, pace: Pace) -> None:
        """For a start that is not recorded yet, which a caller who doesn't read would hold up for ever."""
        try:
            await pace.wait(self.send(chunk))
            pace.earn(len(chunk))
        except Stalled:
            self._is_heard = False
            if transport := self._call.transport:
                transport.abort()

    async def send_rest(self, reply: aiohttp.ClientResponse) -> None:
        try:
            await self.send(reply.content.read_nowait())
            while self._is_heard and (chunk := await reply.content.readany()):
                await self.send(chunk)
        except aiohttp.ClientError:
            self.break_off()

    def break_off(self) -> None:
        """An orderly end would pass off a part of the body as the whole."""
        self._is_heard = False
        if transport := self._call.transport:
            transport.close()


async def drop_added_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name in response.absent if isinstance(response, Relay) else ():
        response.headers.popall(name, None)


class Proxy:
    def __init__(self, upstream: str, tls: ssl.SSLContext | bool) -> None:
        self._upstream = upstream
        self._pooled = _session(aiohttp.TCPConnector(limit=0, keepalive_timeout=1, ssl=tls))
        self._fresh = _session(aiohttp.TCPConnector(limit=0, force_close=True, ssl=tls))

    async def close(self) -> None:
        await asyncio.gather(self._pooled.close(), self._fresh.close())

    def url_of(self, call: web.Request) -> str:
        """A call may name a host, as one to a forward proxy does. That is ignored."""
        return self._upstream + (call.raw_path if call.raw_path.startswith("/") else call.rel_url.raw_path_qs)

    async def forward(self, call: web.Request, read: bytes = b"", pace: Pace | None = None) -> aiohttp.ClientResponse:
        """`read` has been taken from the body already. Only a start has a `pace`.

        A start has a new connection, because one that the API closed while idle would leave its fate unknown.
        """
        is_start = pace is not None
        headers = _end_to_end(call.headers, "host", "expect")
        whole = call.content.at_eof() and call.content_length is not None
        body = (read if whole else _body(call, read, pace)) if call.body_exists else None
        repeatable = call.method in _SAFE and body is None and not is_start
        try:
            return await (self._fresh if is_start else self._pooled).request(
                call.method,
                URL(self.url_of(call), encoded=True),
                headers=headers,
                data=body,
                allow_redirects=False,
                middlewares=() if repeatable else (_only_once,),
            )
        except (aiohttp.ClientError, TimeoutError) as fault:
            raise Unanswered(fault) from None

    async def pass_on(self, call: web.Request) -> web.StreamResponse:
        try:
            reply = await self.forward(call)
        except Unanswered as fault:
            return unanswered(fault)
        async with reply:
            relay = Relay(call, reply, {})
            await relay.send_rest(reply)
        return relay


def problem(status: int, code: str, detail: str, **more: str) -> web.Response:
    document = {"title": HTTPStatus(status).phrase, "status": status, "code": code, "detail": detail, **more}
    return web.json_response(document, status=status, content_type="application/problem+json")


def unanswered(fault: Unanswered) -> web.Response:
    effect = "The call may have taken effect." if fault.was_sent else "The call was not sent."
    return problem(502, "api_unreachable", f"The API did not answer the wrapper ({fault}). {effect}")


def unavailable(detail: str) -> web.Response:
    refusal = problem(503, "service_unavailable", detail)
    refusal.headers["Retry-After"] = "5"
    return refusal


def stalled() -> web.Response:
    refusal = problem(408, "timeout", "The call's body came too slowly, or stopped. Send it again.")
    refusal.force_close()
    return refusal


async def _only_once(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """aiohttp sends a PUT or a DELETE again if the connection breaks, unless the error is not one of its own."""
    try:
        return await send(request)
    except aiohttp.ClientError as fault:
        raise Unanswered(fault) from None


async def next_chunk(call: web.Request, pace: Pace | None) -> bytes:
    if pace is None:
        return await call.content.readany()
    chunk = await pace.wait(call.content.readany())
    pace.earn(len(chunk))
    return chunk


async def _body(call: web.Request, read: bytes, pace: Pace | None) -> AsyncIterator[bytes]:
    if read:
        yield read
    while chunk := await next_chunk(call, pace):
        yield chunk


def _session(connector: aiohttp.TCPConnector) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=connector,
        cookie_jar=aiohttp.DummyCookieJar(),
        timeout=aiohttp.ClientTimeout(sock_connect=10),
        skip_auto_headers=_AUTOMATIC,
        auto_decompress=False,
        max_line_size=LONGEST_HEADER,
        max_field_size=LONGEST_HEADER,
    )


def _end_to_end(headers: Mapping[str, str], *others: str) -> CIMultiDict[str]:
    """A repeated name is always spelled as it first was, or aiohttp's client would keep only the last."""
    listed = ",".join(value for name, value in headers.items() if name.lower() == "connection")
    dropped = _HOP_BY_HOP.union(others, map(str.strip, listed.lower().split(",")))
    spellings: dict[str, str] = {}
    return CIMultiDict(
        (spellings.setdefault(name.lower(), name), _writable(value))
        for name, value in headers.items()
        if name.lower() not in dropped
    )


def _writable(value: str) -> str:
    """aiohttp writes only UTF-8, so other bytes are read as Latin-1, which is what HTTP once meant by them."""
    with suppress(UnicodeEncodeError):
        value.encode()
        return value
    return value.encode(errors="surrogateescape").decode("latin-1")
