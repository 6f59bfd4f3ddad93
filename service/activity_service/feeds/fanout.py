"""The duty that turns each shard's posts into entries."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from typing import Any

import structlog
from msgspec.structs import replace
from prometheus_client import Counter, Gauge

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
from activity_service.feeds.tables import INBOX, INBOX_KEYS
from activity_service.feeds.templates import fallbacks
from activity_service.followers.followers import SKIPPED, Duty, SharedScan
from activity_service.followers.leases import ShardLease
from activity_service.jsontext import JsonObject, dumps
from activity_service.runtime import Runtime, cancel
from activity_service.store import Bound, Row
from activity_service.times import SECOND
from activity_service.users.users import Users

log = structlog.get_logger()

BACKLOG = Gauge("activity_feed_backlog", "Posts that wait, over all shards.", multiprocess_mode="livemostrecent")
WRITTEN = Counter("activity_feed_entries", "Entries written.")

NAME, _BACKLOG = "feeds", "backlog"
_LOADED_AT_ONCE = 8
_CHUNKS_AT_ONCE = 4
_MOST_COUNTED = 10_000
_COUNT_EVERY = 2 * SECOND


class FanOut:
    """A post leaves the inbox only when all its entries are written, and writing them again changes nothing.

    So the duty needs no checkpoint: it takes whatever is first in the inbox. A post that can't be finished is moved
    back to a later time, and holds up no other.
    """

    def __init__(
        self,
        runtime: Runtime,
        posts: Posts,
        users: Users,
        directory: Directory,
        controls: Controls,
        summaries: Summaries,
        entries: Entries,
    ) -> None:
        self.duty = Duty(NAME, runtime.settings.feed_cycle, self._take_batch, report=_report)
        self._runtime = runtime
        self._store = runtime.store
        self._batch = runtime.settings.feed_batch
        self._posts = posts
        self._users = users
        self._directory = directory
        self._controls = controls
        self._summaries = summaries
        self._entries = entries
        self._first_keys = SharedScan(lambda shards: self._store.scan(INBOX_KEYS, (shards,), limit=self._batch))
        self._counted: dict[int, int] = {}

    async def _take_batch(self, lease: ShardLease) -> bool:
        keys, now = await self._first_keys(lease.shard), self._runtime.clock()
        await self._count(lease, len(keys), now)
        due = [(key["due"], key["id"]) for key in keys if key["due"] <= now]
        lease.checkpoints[NAME] = due[0][0] if due else now
        for start in range(0, len(due), _LOADED_AT_ONCE):
            first, last = due[start], due[start : start + _LOADED_AT_ONCE][-1]
            rows = await self._store.scan(
                INBOX, (lease.shard,), limit=_LOADED_AT_ONCE, start=Bound(first), end=Bound(last)
            )
            standings = await self._posts.rows([row["id"] for row in rows])
            for row in rows:
                if not await self._process(row, standings.get(row["id"])):
                    return False
        return len(due) == self._batch

    async def _count(self, lease: ShardLease, seen: int, now: int) -> None:
        if seen < self._batch:
            lease.checkpoints[_BACKLOG] = seen
        elif now > self._counted.get(lease.shard, 0) + _COUNT_EVERY:
            self._counted[lease.shard] = now
            lease.checkpoints[_BACKLOG] = len(await self._store.scan(INBOX_KEYS, (lease.shard,), limit=_MOST_COUNTED))

    async def _process(self, waiting: Row, standing: Row | None) -> bool:
        """False if the directory did not answer, and should be left alone until the next cycle."""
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


def _report(checkpoints: Sequence[JsonObject]) -> None:
    BACKLOG.set(sum(of.get(_BACKLOG, 0) for of in checkpoints))
