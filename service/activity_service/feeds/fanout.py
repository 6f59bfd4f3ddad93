"""Turns a post into an entry in each of its feeds."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any

import structlog
from msgspec.structs import replace
from prometheus_client import Counter

from activity_service.errors import Unavailable
from activity_service.feeds.audiences import site_feed, user_feed
from activity_service.feeds.controls import Controls
from activity_service.feeds.directory import Directory, DirectoryAway
from activity_service.feeds.entries import Entries, FeedEntry
from activity_service.feeds.posts import (
    PENDING,
    POSTED,
    PROCESSED,
    Post,
    Posts,
    Unfinished,
    first_status,
    posted_at,
    read_post,
)
from activity_service.feeds.summaries import Summaries
from activity_service.feeds.templates import fallbacks
from activity_service.followers.followers import SKIPPED
from activity_service.jsontext import dumps
from activity_service.runtime import cancel
from activity_service.store import Row
from activity_service.users.users import Users

log = structlog.get_logger()

WRITTEN = Counter("activity_feed_entries", "Entries written.")

NAME = "feeds"
_CHUNKS_AT_ONCE = 4


class FanOut:
    def __init__(
        self,
        posts: Posts,
        users: Users,
        directory: Directory,
        controls: Controls,
        summaries: Summaries,
        entries: Entries,
    ) -> None:
        self._posts = posts
        self._users = users
        self._directory = directory
        self._controls = controls
        self._summaries = summaries
        self._entries = entries

    async def process(self, waiting: list[Row]) -> bool:
        """Takes rows of the inbox. False if the directory did not answer, and should be left until the next cycle."""
        standings = await self._posts.rows([row["id"] for row in waiting])
        for row in waiting:
            if not await self._process(row, standings.get(row["id"])):
                return False
        return True

    async def _process(self, waiting: Row, standing: Row | None) -> bool:
        status, document = (standing["status"], standing["document"]) if standing else (POSTED, waiting["document"])
        if status == PROCESSED or not document:
            await self._posts.drop(waiting)
            return True
        try:
            post = read_post(document)
            status = status if standing else first_status(post)
            if status == PENDING and post.ref is not None:
                post = replace(post, data=await self._directory.data(post.ref, post.type) | post.data)
                await self._posts.resolved(waiting["id"], post)
                status, document = POSTED, dumps(post)
            await self._deliver(waiting["id"], post)
        except Unfinished as why:
            await self._posts.put_off(waiting, status, document, why)
            return not isinstance(why, DirectoryAway)
        except Unavailable:
            raise
        except Exception:
            SKIPPED.labels(NAME).inc()
            log.exception("Passed over an item", duty=NAME, subject=waiting["id"])
            await self._posts.put_off(waiting, status, document, Unfinished("The service met a fault of its own."))
        else:
            await self._posts.processed(waiting, post)
        return True

    async def _deliver(self, post_id: str, post: Post) -> None:
        user = await self._users.ledger.read(post.user)
        if user and user.private:
            return
        sources, suspects = await asyncio.gather(
            self._directory.sources(fallbacks(post.type)), self._controls.suspects(post)
        )
        summaries = await self._summaries.of(post, posted_at(post_id), user, sources)
        entry = FeedEntry(post_id, post.user, post.type, summaries, post.site, post.app)

        async def add(feeds: list[str]) -> None:
            willing = await self._controls.willing(feeds, suspects)
            await self._entries.add(entry, willing)
            WRITTEN.inc(len(willing))

        await _overlapping(add, self._feeds_of(post))

    async def _feeds_of(self, post: Post) -> AsyncIterator[list[str]]:
        own = [site_feed(post.site)] if post.site else []
        async for readers in self._directory.audience(post):
            yield [*own, *(user_feed(reader) for reader in readers if reader != post.user)]
            own = []
        if own:
            yield own


async def _overlapping(add: Callable[[list[str]], Coroutine[Any, Any, None]], chunks: AsyncIterator[list[str]]) -> None:
    """The next chunks are read while the earlier ones are written."""
    adding: deque[asyncio.Task[None]] = deque()
    try:
        async for chunk in chunks:
            adding.append(asyncio.create_task(add(chunk)))
            if len(adding) == _CHUNKS_AT_ONCE:
                await adding.popleft()
        await asyncio.gather(*adding)
    finally:
        await cancel(*adding)
