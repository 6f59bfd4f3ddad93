"""What a post needs looked up: from this service's own tables, or from a directory over HTTP."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Annotated, Protocol, TypeVar

import aiohttp
import msgspec
from cachetools import TTLCache
from msgspec import Meta, Struct

from activity_service import jsontext
from activity_service.client.transport import LONGEST_HEADER
from activity_service.errors import Problem, Unavailable, quoted
from activity_service.feeds.audiences import Audiences, chunks_of
from activity_service.feeds.posts import Post, Unfinished
from activity_service.feeds.templates import FORMATS, MAX_TEMPLATE_BYTES, Sources, Templates
from activity_service.jsontext import JsonObject
from activity_service.names import require_name
from activity_service.runtime import Runtime
from activity_service.times import SECOND
from activity_service.tracking.ids import read_uuid
from activity_service.tracking.notes import gist_of
from activity_service.tracking.tracker import Tracker

T = TypeVar("T")

_MOST_BYTES = 8 * jsontext.MAX_BYTES
_CACHE_BYTES = 4 * _MOST_BYTES
_CACHE_OVERHEAD = 500


class Directory(Protocol):
    def audience(self, post: Post) -> AsyncIterator[list[str]]: ...

    async def is_member(self, site: str, user: str) -> bool: ...

    async def data(self, ref: str, post_type: str) -> JsonObject: ...

    async def sources(self, types: Sequence[str]) -> Sources: ...

    async def close(self) -> None: ...


class OwnDirectory:
    def __init__(self, audiences: Audiences, tracker: Tracker, templates: Templates) -> None:
        self.audience = audiences.of
        self.sources = templates.sources
        self._audiences = audiences
        self._tracker = tracker

    async def is_member(self, site: str, user: str) -> bool:
        return await self._audiences.is_member(site, user)

    async def data(self, ref: str, post_type: str) -> JsonObject:
        if (uuid := read_uuid(ref)) is None:
            raise Unfinished(f"ref: {quoted(ref)} is not a tracked request's uuid, and no directory is set.")
        if (record := await self._tracker.ledger.read(uuid)) is None:
            raise Unfinished(f"ref: there is no request {uuid}.")
        return record.data | gist_of(record)

    async def close(self) -> None:
        pass


class DirectoryTrouble(Unfinished):
    longest_wait = 30 * SECOND


class DirectoryAway(DirectoryTrouble):
    pass


class _Audience(Struct):
    users: list[str | int]


class _Data(Struct):
    data: JsonObject


class _Templates(Struct):
    templates: dict[str, Annotated[str, Meta(max_length=MAX_TEMPLATE_BYTES)]]


class HttpDirectory:
    """Only good answers are cached, and lookups of one thing that overlap share a call."""

    def __init__(self, runtime: Runtime) -> None:
        self._settings = settings = runtime.settings
        self._http: aiohttp.ClientSession | None = None
        self._calls: dict[object, asyncio.Task[bytes]] = {}
        self._answers: TTLCache[object, bytes] = TTLCache(
            _CACHE_BYTES, settings.directory_cache * SECOND, runtime.clock, lambda body: len(body) + _CACHE_OVERHEAD
        )

    async def audience(self, post: Post) -> AsyncIterator[list[str]]:
        users = await self._get("audience", _read_audience, user=post.user, site=post.site)
        if users is None:
            raise DirectoryTrouble("The directory answered 404 for the audience.")
        for chunk in chunks_of(users):
            yield chunk

    async def is_member(self, site: str, user: str) -> bool:
        """A member is in the audience of their own post to the site."""
        try:
            return user in (await self._get("audience", _read_audience, user=user, site=site) or ())
        except DirectoryTrouble:
            raise Unavailable("site: the directory did not say who its members are. Try again.") from None

    async def data(self, ref: str, post_type: str) -> JsonObject:
        found = await self._get("data", _read_data, ref=ref, type=post_type)
        if found is None:
            raise Unfinished(f"ref: the directory does not know {quoted(ref)}.")
        return found

    async def sources(self, types: Sequence[str]) -> Sources:
        found = [await self._get("templates", _read_templates, type=post_type) or {} for post_type in types]
        return {each: [templates[each] for templates in found if each in templates] for each in FORMATS}

    async def close(self) -> None:
        if self._http:
            await self._http.close()

    async def _get(self, route: str, read: Callable[[bytes], T], **parameters: str | None) -> T | None:
        """None stands for 404. For a ref that may soon change, so it is cached only for templates."""
        key = route, *parameters.values()
        body = cached = self._answers.get(key)
        if body is None:
            if key not in self._calls:
                self._calls[key] = asyncio.create_task(self._call(route, parameters))
                self._calls[key].add_done_callback(lambda call: self._calls.pop(key).cancelled() or call.exception())
            body = await asyncio.shield(self._calls[key])
        try:
            answer = await asyncio.to_thread(read, body) if body else None
        except (Problem, msgspec.ValidationError) as fault:
            raise DirectoryTrouble(f"The directory's answer for the {route} is wrong: {fault}") from None
        if cached is None and (body or route == "templates"):
            self._answers[key] = body
        return answer

    async def _call(self, route: str, parameters: dict[str, str | None]) -> bytes:
        """No message names the URL, which may hold a password."""
        timeout = aiohttp.ClientTimeout(self._settings.directory_timeout)
        self._http = self._http or aiohttp.ClientSession(
            timeout=timeout,
            connector=aiohttp.TCPConnector(limit=0),
            max_line_size=LONGEST_HEADER,
            max_field_size=LONGEST_HEADER,
        )
        url = f"{self._settings.directory_url.rstrip('/')}/{route}"
        query = {name: value for name, value in parameters.items() if value is not None}
        try:
            async with self._http.get(url, params=query, allow_redirects=False) as response:
                if response.status == 404:
                    return b""
                if response.status != 200:
                    raise DirectoryTrouble(f"The directory answered {response.status} for the {route}.")
                body = bytearray()
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > _MOST_BYTES:
                        raise DirectoryTrouble(f"The directory's answer for the {route} is over {_MOST_BYTES:,} bytes.")
                return bytes(body) or b" "  # An empty body is not to be taken for 404.
        except (aiohttp.ClientError, TimeoutError) as error:
            raise DirectoryAway(f"The directory did not answer for the {route} ({type(error).__name__}).") from None


def _parse(body: bytes, shape: type[T]) -> T:
    return msgspec.convert(jsontext.loads(jsontext.decode_text(body)), shape)


def _read_audience(body: bytes) -> list[str]:
    return [require_name(str(user), "users") for user in _parse(body, _Audience).users]


def _read_data(body: bytes) -> JsonObject:
    if len(body) > jsontext.MAX_BYTES:
        raise Problem(f"it is over {jsontext.MAX_BYTES:,} bytes.")
    return _parse(body, _Data).data


def _read_templates(body: bytes) -> dict[str, str]:
    return _parse(body, _Templates).templates
