"""One POST to a receiver, which may be slow, broken or hostile."""

import asyncio
import os
import re
import socket
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import quote, urlsplit

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

from activity_service import __version__
from activity_service.client.transport import LONGEST_HEADER, seconds_in
from activity_service.notifications.deliveries import Result
from activity_service.notifications.networks import DENIED, is_denied, is_denied_literal
from activity_service.notifications.webhooks import MAX_WEBHOOKS
from activity_service.settings import Settings

_SHORT_REPLY = 4096
_SHORT_REPLY_WITHIN = 0.25
_STRAY_PERCENT = re.compile(r"%(?![0-9A-Fa-f]{2})")


class _Denied(OSError):
    pass


class _Resolver(AbstractResolver):
    """It may have a thread for each webhook, so a name whose lookup hangs holds up neither calls nor other names."""

    def __init__(self) -> None:
        self._threads = ThreadPoolExecutor(MAX_WEBHOOKS, "webhook-lookup")

    async def resolve(self, host: str, port: int = 0, family: int = socket.AF_UNSPEC) -> list[ResolveResult]:
        lookup = self._threads.submit(socket.getaddrinfo, host, port, family, socket.SOCK_STREAM)
        return [
            ResolveResult(hostname=host, host=str(address[0]), port=port, family=kind, proto=protocol, flags=0)
            for kind, _, protocol, _, address in await asyncio.wrap_future(lookup)
        ]

    async def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


class Poster:
    """No error that it returns holds the URL, which may have a credential in it."""

    def __init__(self, settings: Settings) -> None:
        self._denied = settings.denied_networks()
        self._proxy = settings.webhook_proxy or None
        self._resolver = _Resolver()
        self._session: aiohttp.ClientSession | None = None

    async def post(self, url: str, headers: Mapping[str, str], body: bytes, seconds: float) -> Result:
        try:
            target = _as_given(url)
            if self._proxy and is_denied_literal(target.host or "", self._denied):
                return Result(DENIED)
            async with asyncio.timeout(seconds):
                response = await self._open().post(
                    target, data=body, headers=headers, allow_redirects=False, proxy=self._proxy
                )
        except TimeoutError:
            return Result(f"No reply came within {seconds:g} s.")
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return Result(_cause_of(error))
        await _let_go(response)
        if 200 <= response.status < 300:
            return Result(status=response.status)
        error_text = f"The receiver answered {response.status}."
        if 300 <= response.status < 400:
            error_text += " A redirect is not followed: give the webhook the final URL."
        return Result(error_text, response.status, seconds_in(response.headers.get("Retry-After", "")))

    async def close(self) -> None:
        if self._session:
            await self._session.close()
        await self._resolver.close()

    def _open(self) -> aiohttp.ClientSession:
        if self._session is None:
            # A connection is kept for less time than common servers keep theirs, so that none closes under a POST.
            connector = aiohttp.TCPConnector(
                limit=0, keepalive_timeout=1.5, resolver=self._resolver, socket_factory=self._socket
            )
            self._session = aiohttp.ClientSession(
                connector=connector,
                timeout=aiohttp.ClientTimeout(),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                max_line_size=LONGEST_HEADER,
                max_field_size=LONGEST_HEADER,
                headers={"User-Agent": f"activity-service/{__version__}"},
            )
        return self._session

    def _socket(self, address_info: aiohttp.AddrInfoType) -> socket.socket:
        """Each connection comes through here with its address, whatever a name resolved to a moment earlier."""
        family, kind, protocol, _, address = address_info
        if is_denied(address[0], self._denied):
            raise _Denied(DENIED)
        return socket.socket(family, kind, protocol)


def _as_given(url: str) -> URL:
    """yarl would decode `%40` and drop `/./`, which breaks a signed URL. Only what no URL may hold is encoded."""
    parts = urlsplit(url)
    rest = _STRAY_PERCENT.sub("%25", f"{parts.path}?{parts.query}" if parts.query else parts.path)
    origin = URL(f"{parts.scheme}://{parts.netloc}")
    return URL(str(origin) + quote(rest, safe="%/?:@!$&'()*+,;=[]"), encoded=True)


async def _let_go(response: aiohttp.ClientResponse) -> None:
    """Only the status counts. A short body is read, so that the connection can be used again."""
    try:
        if response.content_length is not None and response.content_length <= _SHORT_REPLY:
            with suppress(TimeoutError, aiohttp.ClientError):
                async with asyncio.timeout(_SHORT_REPLY_WITHIN):
                    await response.read()
    finally:
        response.release()


def _cause_of(error: Exception) -> str:
    match error:
        case aiohttp.ClientConnectorCertificateError():
            return f"Its certificate was refused: {getattr(error.certificate_error, 'verify_message', 'invalid')}."
        case aiohttp.ClientSSLError():
            return "The TLS handshake failed."
        case aiohttp.ClientConnectorDNSError():
            return "Its host name could not be resolved."
        case aiohttp.ClientConnectorError() if DENIED in str(error.os_error):
            return DENIED
        case aiohttp.ClientProxyConnectionError():
            return "The connection to the proxy failed."
        case aiohttp.ClientHttpProxyError():
            return f"The proxy answered {error.status}."
        case aiohttp.ClientConnectorError():
            return f"The connection failed{f': {os.strerror(error.errno)}' if error.errno else ''}."
        case aiohttp.ClientResponseError():
            return "Its reply was not valid HTTP."
        case aiohttp.ClientConnectionError():
            return "It closed the connection without a reply."
    return f"The call could not be made ({type(error).__name__})."
