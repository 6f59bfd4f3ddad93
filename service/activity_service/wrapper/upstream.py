"""The calls that the wrapper makes by itself: polls and cancels. They go only to the upstream's origin."""

import asyncio
from contextlib import suppress
from urllib.parse import quote, urljoin

import aiohttp
import msgspec
from multidict import CIMultiDict
from yarl import URL

from activity_service.client.models import JsonObject
from activity_service.client.transport import LONGEST_HEADER
from activity_service.wrapper import messages
from activity_service.wrapper.auth import Login, NoToken
from activity_service.wrapper.expressions import NothingFound
from activity_service.wrapper.limits import LIGHT_BYTES, Place
from activity_service.wrapper.routes import MOVED, Configuration, OwnCall, Route

_MOST_READ = 8 * messages.MOST_READ
_AT_ONCE = 100
_LARGE_AT_ONCE = 8
_URL_SIGNS = "%/:?#[]@!$&'()*+,;="


class NoReply(Exception):
    def __init__(self, fault: Exception) -> None:
        super().__init__(type(fault).__name__)
        is_untrusted = isinstance(fault, aiohttp.ClientConnectorCertificateError)
        self.hint = " with a certificate that the wrapper trusts (see ca)" if is_untrusted else ""


class Uncallable(Exception):
    """The call can't be made, now or later."""


class Upstream:
    def __init__(self, configuration: Configuration, login: Login | None) -> None:
        self._login = login
        self._base = configuration.upstream
        self._headers = CIMultiDict({"Accept": "application/json", "Accept-Encoding": "gzip"})
        self._headers.update(configuration.headers)
        self._large = asyncio.Semaphore(_LARGE_AT_ONCE)
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=_AT_ONCE, ssl=configuration.tls),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(30),
            auto_decompress=False,
            max_line_size=LONGEST_HEADER,
            max_field_size=LONGEST_HEADER,
        )

    async def close(self) -> None:
        await self._http.close()

    async def poll(self, route: Route, task: JsonObject, started_at: str) -> JsonObject:
        """The scope for the route's rules. `also` may fail, unless the task's end depends on it."""
        assert route.poll
        with Place(self._large) as place:
            url = self._own(moved, "") if (moved := task.get(MOVED)) else self._url(route.poll, task, started_at)
            polled = await self._send(route.poll, url, task, place if route.reads("poll", "body") else None)
            scope, for_also = task | {"poll": polled}, place if route.reads("also", "body") else None
            with suppress(NothingFound, Uncallable):  # For a URL at another origin, the old one is all there is.
                named = route.moves_to and route.moves_to.find(scope)  # An API may repeat a relative URL as it was.
                if isinstance(named, str) and named != task["task_id"] and (new := self._own(named, str(url))) != url:
                    scope[MOVED] = str(new)
            try:
                return scope | {"also": route.also and await self._call(route.also, scope, started_at, for_also)}
            except (NoReply, NoToken):
                if any(each.reads("also") for each in route.ending):
                    raise
            except Uncallable as reason:
                if route.also and not any(each.preset for each in route.also.expressions):
                    return scope | {"warnings": [str(reason)]}
            return scope

    async def cancel(self, call: OwnCall, task: JsonObject, started_at: str) -> JsonObject:
        return await self._call(call, task, started_at, None)

    async def _call(self, call: OwnCall, scope: JsonObject, started_at: str, place: Place | None) -> JsonObject:
        return await self._send(call, self._url(call, scope, started_at), scope, place)

    async def _send(self, call: OwnCall, url: URL, scope: JsonObject, place: Place | None) -> JsonObject:
        """Without a `place`, the reply's body is null. Raises `NoToken` rather than call without one."""
        try:
            body = msgspec.json.encode(call.body.find(scope)) if call.body else None
        except NothingFound as nothing:
            raise Uncallable(str(nothing)) from None
        if self._login is None:
            return await self._exchange(call.method, url, body, None, place)
        reply = await self._exchange(call.method, url, body, token := await self._login.token(), place)
        if reply["status"] == 401 and (another := await self._login.instead_of(token)):
            reply = await self._exchange(call.method, url, body, another, place)
        if reply["status"] != 401:
            self._login.note_accepted()
        return reply

    async def _exchange(
        self, method: str, url: URL, body: bytes | None, token: str | None, place: Place | None
    ) -> JsonObject:
        data = aiohttp.BytesPayload(body, content_type="application/json") if body else None
        headers = CIMultiDict(self._headers, **({"Authorization": f"Bearer {token}"} if token else {}))
        try:
            async with self._http.request(method, url, data=data, headers=headers, allow_redirects=False) as reply:
                raw = await _body_of(reply, place)
        except (aiohttp.ClientError, TimeoutError) as fault:
            raise NoReply(fault) from None
        return messages.reply_of(reply.status, reply.headers, raw, _MOST_READ)

    def _url(self, call: OwnCall, scope: JsonObject, started_at: str) -> URL:
        """A URL in the start's reply may be relative to `started_at`."""
        try:
            text = call.url.fill(scope)
        except NothingFound as nothing:
            raise Uncallable(str(nothing)) from None
        return self._own(text, started_at) if call.url.is_whole else self._own(self._base + text, "")

    def _own(self, text: str, relative_to: str) -> URL:
        own = URL(self._base)
        try:
            named = URL(urljoin(relative_to, quote(text, safe=_URL_SIGNS)), encoded=True)
            origin = named.scheme.lower(), (named.raw_host or "").lower(), named.port
        except ValueError:
            raise Uncallable("The API named a URL that is not valid.") from None
        if origin != (own.scheme, own.raw_host, own.port):
            raise Uncallable(
                f"The API named a URL at {origin[0]}://{origin[1]}:{origin[2]}, which is not the upstream."
            )
        return URL(f"{own.origin()}{named.raw_path_qs}", encoded=True)


async def _body_of(reply: aiohttp.ClientResponse, place: Place | None) -> bytes | None:
    if place is None:
        await reply.content.read(LIGHT_BYTES)  # A connection can be used again only once its reply is read.
        return None
    raw = await messages.read_up_to(reply.content.readany, _MOST_READ, place)
    await place.cover(messages.size_of(raw, reply.headers))
    return raw
