"""Makes calls: to whichever instance answers, and again wherever that is safe."""

import asyncio
import itertools
import json
import math
import random
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import partial
from typing import TypeVar
from urllib.parse import quote, urlencode

import aiohttp
import msgspec
from yarl import URL

from activity_service.client.errors import (
    ActivityError,
    Invalid,
    NotFound,
    TooLarge,
    Unavailable,
    error_for,
    is_from_service,
    is_gone,
)
from activity_service.client.hedging import tries_at
from activity_service.client.models import Json
from activity_service.client.tracing import trace_headers

T = TypeVar("T")
Parameters = Mapping[str, object]

LONGEST_HEADER = 64 * 1024
"""Of a reply. aiohttp stops at 8,190 bytes, which a gateway's cookie or policy may pass."""

_CONNECT_WITHIN = 3.0
_LONGEST_PAUSE = 2.0
_TEXTS = ("code", "detail")
_TOO_LONG = (413, 414, 431)


class _Setback(Exception):
    def __init__(self, error: Unavailable, *, harmless: bool, retry_after: float = 0) -> None:
        """`harmless` means that the call is known to have done nothing."""
        self.error, self.harmless, self.retry_after = error, harmless, retry_after


@dataclass
class Tries:
    """How one call went."""

    status: int = 0
    """Of the reply that it returned."""
    in_doubt: bool = False
    """An earlier try got no answer, and may have taken effect."""


class Transport:
    def __init__(self, urls: Sequence[str], key: str | None, timeout: float, retry_for: float) -> None:
        if not urls or not all(URL(url).scheme in ("http", "https") and URL(url).host for url in urls):
            raise ValueError("The service's URL must begin with http:// or https://, as in http://127.0.0.1:8081.")
        if key and not (key.isascii() and key.isprintable()):
            raise ValueError("The key must be printable ASCII.")
        self._urls = [str(URL(url)).rstrip("/") for url in urls]
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}
        self._timeout = timeout
        self.retry_for = retry_for
        self._http: aiohttp.ClientSession | None = None
        self._has_answered = False

    @property
    def url(self) -> str:
        """Of the instance that answered last."""
        return self._urls[0]

    async def close(self) -> None:
        http, self._http = self._http, None
        if http:
            await http.close()

    async def call(
        self,
        method: str,
        path: str,
        body: Json = None,
        *,
        parameters: Parameters | None = None,
        headers: Mapping[str, str] | None = None,
        repeatable: bool,
        holds: float = 0,
        hedge: float | None = None,
        read: Callable[[Json], Json] = lambda reply: reply,
        plainer: Json = None,
        tries: Tries | None = None,
    ) -> Json:
        """A call that is not `repeatable` is sent again only if it can't have had an effect.

        After `hedge` seconds of silence it also goes to the next instance. `read` takes the reply apart, and so checks
        that it is the service's. `plainer` is the body for an instance that doesn't know a field, or has no room.
        """
        timeout = aiohttp.ClientTimeout(self._timeout + holds, sock_connect=_CONNECT_WITHIN)
        tries = tries or Tries()
        headers = {**trace_headers(), **(headers or {})} if method.upper() == "POST" else headers

        async def attempt(data: bytes | None, base: str) -> Json:
            async with await self._open(method, _url(base, path, parameters), timeout, data, headers) as response:
                reply = _read(await response.read(), read, base)
            self._has_answered, tries.status = True, response.status
            return reply

        try:
            return await self._persist(partial(attempt, encoded(body)), repeatable, self.retry_for, tries, hedge)
        except NotFound as refusal:
            if method.upper() == "DELETE" and tries.in_doubt and is_gone(refusal):  # The earlier try removed it.
                return None
            raise
        except Invalid as refusal:
            if plainer is None or not (isinstance(refusal, TooLarge) or "known field" in refusal.detail):
                raise
        return await self._persist(partial(attempt, encoded(plainer)), repeatable, self.retry_for, tries, hedge)

    async def stream(
        self, path: str, parameters: Parameters, silence: float, *, forever: bool
    ) -> aiohttp.ClientResponse:
        timeout = aiohttp.ClientTimeout(sock_connect=_CONNECT_WITHIN, sock_read=silence)
        patience = math.inf if forever else self.retry_for
        return await self._persist(
            lambda base: self._open("GET", _url(base, path, parameters), timeout), True, patience, Tries()
        )

    async def _persist(
        self,
        attempt: Callable[[str], Awaitable[T]],
        repeatable: bool,
        patience: float,
        tries: Tries,
        hedge: float | None = None,
    ) -> T:
        """Each round tries every instance, beginning with the one that answered last."""
        give_up = time.monotonic() + patience
        for round_number in itertools.count():
            setbacks = []
            async with aclosing(tries_at(self._urls, partial(self._judged, attempt), hedge)) as endings:
                async for ended in endings:
                    try:
                        return await ended
                    except _Setback as setback:
                        setbacks.append(setback)
                        tries.in_doubt |= not setback.harmless
                        if not (repeatable or setback.harmless):
                            raise setback.error from setback.__cause__
            backoff = random.uniform(0.5, 1) * min(_LONGEST_PAUSE, 0.1 * 2 ** min(round_number, 10))
            pause = max(setback.retry_after for setback in setbacks) + backoff
            if time.monotonic() + pause > give_up:
                raise setbacks[-1].error from setbacks[-1].__cause__
            await asyncio.sleep(pause)
        raise AssertionError

    async def _judged(self, attempt: Callable[[str], Awaitable[T]], base: str) -> T:
        try:
            reply = await _reached(attempt, base)
        except _Setback:
            self._put_last(base)
            raise
        except ActivityError as error:
            if is_from_service(error) or error.status in _TOO_LONG:
                raise
            self._put_last(base)
            if not self._has_answered:
                raise
            # The URL has been right before, so this is a proxy's passing fault.
            raise _Setback(Unavailable(error.problem), harmless=False) from error
        self._urls.sort(key=lambda url: url != base)
        return reply

    def _put_last(self, base: str) -> None:
        self._urls.sort(key=lambda url: url == base)

    async def _open(
        self,
        method: str,
        url: URL,
        timeout: aiohttp.ClientTimeout,
        data: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> aiohttp.ClientResponse:
        if self._http is None:
            self._http = aiohttp.ClientSession(
                headers=self._headers,
                connector=aiohttp.TCPConnector(limit=0),
                max_line_size=LONGEST_HEADER,
                max_field_size=LONGEST_HEADER,
            )
        headers = {"Content-Type": "application/json", **(headers or {})}
        response = await self._http.request(
            method, url, data=data, headers=headers, timeout=timeout, allow_redirects=False
        )
        if response.status < 300:
            return response
        async with response:
            error = _error_in(response.status, await response.read())
        if isinstance(error, Unavailable):
            harmless = error.code == "overloaded" or error.status in (408, 429)
            raise _Setback(error, harmless=harmless, retry_after=seconds_in(response.headers.get("Retry-After", "0")))
        raise error


async def _reached(attempt: Callable[[str], Awaitable[T]], base: str) -> T:
    try:
        return await attempt(base)
    except (aiohttp.ClientError, TimeoutError) as fault:
        detail = f"{_shown(base)} did not answer ({type(fault).__name__}). Check that the service runs there."
        unsent = isinstance(fault, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError)
        raise _Setback(Unavailable({"code": "unreachable", "detail": detail}), harmless=unsent) from fault


def encoded(body: Json) -> bytes | None:
    if body is None:
        return None
    return json.dumps(msgspec.to_builtins(body), allow_nan=False, separators=(",", ":"), ensure_ascii=False).encode()


def _read(raw: bytes, read: Callable[[Json], Json], base: str) -> Json:
    try:
        return read(msgspec.json.decode(raw) if raw else None)
    except (msgspec.DecodeError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise ActivityError(
            {"detail": f"{_shown(base)} did not answer in the service's JSON. Check the URL."}
        ) from None


def _error_in(status: int, raw: bytes) -> ActivityError:
    """A proxy's refusal is no problem document."""
    problem = {"detail": f"The answer was HTTP {status}, and not from the service. Check the URL."}
    with suppress(msgspec.DecodeError, ValueError, RecursionError):
        told = msgspec.json.decode(raw, type=dict)
        problem |= {name: value for name, value in told.items() if name not in _TEXTS or isinstance(value, str)}
    return error_for(problem | {"status": status})


def seconds_in(retry_after: str) -> float:
    """A number, or a date in any of HTTP's three forms. That of asctime names no zone, and means UTC."""
    if retry_after.strip().isdecimal():
        return float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after)
        return max(0, (date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
    except (ValueError, OverflowError):
        return 0


def _shown(base: str) -> str:
    return str(URL(base).with_user(None))


def segment(name: object) -> str:
    """A name as one segment of a path."""
    return quote(str(name), safe="")


def _url(base: str, path: str, parameters: Parameters | None) -> URL:
    query = query_string(parameters or {})
    return URL(f"{base}{path}{'&' if '?' in path else '?'}{query}" if query else base + path, encoded=True)


def query_string(parameters: Parameters) -> str:
    pairs = [
        (name, _spell(each))
        for name, value in parameters.items()
        for each in (value if isinstance(value, list | tuple | set | frozenset) else [value])
        if each is not None
    ]
    return urlencode(pairs)


def _spell(value: object) -> str:
    return (
        value.isoformat()
        if isinstance(value, datetime)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)
    )
