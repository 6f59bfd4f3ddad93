"""The calls that the wrapper makes by itself: polls and cancels. They go only to the upstream's origin."""

import asyncio
from urllib.parse import quote, urljoin

import aiohttp
import msgspec
from multidict import CIMultiDict
from yarl import URL

from activity_service.client.models import JsonObject
from activity_service.wrapper import messages
from activity_service.wrapper.expressions import NothingFound
from activity_service.wrapper.limits import LIGHT_BYTES, Place
from activity_service.wrapper.routes import Configuration, OwnCall, Route

_MOST_READ = 8 * messages.MOST_READ
_AT_ONCE = 100
_LARGE_AT_ONCE = 8
_URL_SIGNS = "%/:?#[]@!$&'()*+,;="


class NoReply(Exception):
    pass


class Uncallable(Exception):
    """The call can't be made, now or later."""


class Upstream:
    def __init__(self, configuration: Configuration) -> None:
        self._base = configuration.upstream
        self._headers = CIMultiDict({"Accept": "application/json", "Accept-Encoding": "gzip"})
        self._headers.update(configuration.headers)
        self._large = asyncio.Semaphore(_LARGE_AT_ONCE)
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=_AT_ONCE),
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(30),
            auto_decompress=False,
        )

    async def close(self) -> None:
        await self._http.close()

    async def poll(self, route: Route, task: JsonObject, started_at: str) -> JsonObject:
        """The scope for the route's rules. `also` may fail, unless the task's end depends on it."""
        with Place(self._large) as place:
            polled = await self._call(route.poll, task, started_at, place if route.reads("poll", "body") else None)
            scope, for_also = task | {"poll": polled}, place if route.reads("also", "body") else None
            try:
                return scope | {"also": route.also and await self._call(route.also, scope, started_at, for_also)}
            except NoReply:
                if any(each.reads("also") for each in route.ending):
                    raise
            except Uncallable as reason:
                if route.also and not any(each.preset for each in route.also.expressions):
                    return scope | {"warnings": [str(reason)]}
            return scope

    async def cancel(self, call: OwnCall, task: JsonObject, started_at: str) -> JsonObject:
        return await self._call(call, task, started_at, None)

    async def _call(self, call: OwnCall, scope: JsonObject, started_at: str, place: Place | None) -> JsonObject:
        """A URL in the start's reply may be relative to `started_at`. Without a `place`, the reply's body is null."""
        try:
            url = self._url(call, scope, started_at)
            body = call.body and msgspec.json.encode(call.body.find(scope))
        except NothingFound as nothing:
            raise Uncallable(str(nothing)) from None
        data = aiohttp.BytesPayload(body, content_type="application/json") if body else None
        try:
            async with self._http.request(
                call.method, url, data=data, headers=self._headers, allow_redirects=False
            ) as reply:
                raw = await _body_of(reply, place)
        except (aiohttp.ClientError, TimeoutError) as fault:
            raise NoReply(type(fault).__name__) from None
        return messages.reply_of(reply.status, reply.headers, raw, _MOST_READ)

    def _url(self, call: OwnCall, scope: JsonObject, started_at: str) -> URL:
        text, own = quote(call.url.fill(scope), safe=_URL_SIGNS), URL(self._base)
        try:
            named = URL(urljoin(started_at, text) if call.url.is_whole else self._base + text, encoded=True)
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
