"""Posts, from the one write that takes them in until they are processed."""

import re
import zlib
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import msgspec
from msgspec import Struct

from activity_service.errors import Forbidden, NotFound, quoted
from activity_service.feeds.tables import INBOX, POST
from activity_service.jsontext import JsonObject, dumps
from activity_service.runtime import Runtime
from activity_service.store import Delete, Key, Put, Row
from activity_service.times import SECOND

PENDING, POSTED, PROCESSED = STATUSES = ("PENDING", "POSTED", "PROCESSED")

_ID = re.compile(r"[0-9a-f]{32}")
_RANK = 2**56  # More than any time.


class Post(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A storage format."""

    user: str
    type: str
    site: str | None = None
    app: str | None = None
    data: JsonObject = {}
    ref: str | None = None


read_post = msgspec.json.Decoder(Post).decode


class Standing(NamedTuple):
    id: str
    post: Post
    status: str
    reason: str = ""
    """Why it still waits."""


class Unfinished(Exception):
    """A post can't be processed yet. The message says why, and is shown with it."""

    longest_wait = 3600 * SECOND


def posted_at(post_id: str) -> int:
    return int(post_id[:14], 16)


def first_status(post: Post) -> str:
    return POSTED if post.ref is None else PENDING


def status_put(post_id: str, status: str, document: str, now: int, reason: str = "", ttl: int = 0) -> Put:
    """A later status has the later stamp, so a follower that has lost its lease can't take a post back."""
    values = {"status": status, "reason": reason, "document": document}
    return Put(POST, (post_id,), values, STATUSES.index(status) * _RANK + now, ttl)


class Posts:
    def __init__(self, runtime: Runtime, is_barred: Callable[[str, str], Awaitable[bool]]) -> None:
        """`is_barred` says whether a site takes no posts from a user."""
        self._runtime = runtime
        self._store = runtime.store
        self._is_barred = is_barred

    async def check_membership(self, post: Post) -> None:
        if post.site and await self._is_barred(post.site, post.user):
            raise Forbidden(
                f"site: {quoted(post.site)} takes posts from its members only. Make the user a member first.",
                code="not_granted",
            )

    async def add(self, post: Post) -> Standing:
        put = self.arrival(post, self._runtime.clock(), self._runtime.token())
        await self._store.write([put])
        return Standing(str(put.key[-1]), post, first_status(post))

    def arrival(self, post: Post, posted: int, salt: str) -> Put:
        """The id holds the row's key, so that one row both queues the post and lets it be found."""
        shard = zlib.crc32(post.user.encode()) % self._store.shards
        return Put(INBOX, _first_key(f"{posted:014x}{shard:02x}{salt}"), {"document": dumps(post)}, posted)

    async def read(self, post_id: str) -> Standing:
        """The inbox is read first, because a post leaves it only after its own row is written."""
        if _ID.fullmatch(post_id):
            waiting = await self._store.get(INBOX, _first_key(post_id))
            if row := await self._store.get(POST, (post_id,)):
                return Standing(post_id, read_post(row["document"]), row["status"], row["reason"])
            if waiting:
                post = read_post(waiting["document"])
                return Standing(post_id, post, first_status(post))
        raise NotFound(f"There is no post {quoted(post_id)}. It was never made, or it was processed and has expired.")

    async def rows(self, post_ids: Sequence[str]) -> dict[str, Row]:
        return {row["id"]: row for row in await self._store.get_many(POST, post_ids)}

    async def resolved(self, post_id: str, post: Post) -> None:
        await self._store.write([status_put(post_id, POSTED, dumps(post), self._runtime.clock())])

    async def processed(self, waiting: Row, post: Post) -> None:
        now, ttl = self._runtime.clock(), self._runtime.settings.post_max_age
        await self._store.write([status_put(waiting["id"], PROCESSED, dumps(post), now, ttl=ttl)])
        await self.drop(waiting)

    async def put_off(self, waiting: Row, status: str, document: str, why: Unfinished) -> None:
        """The waits double. They follow from the post's age, so followers that both put it off write one key."""
        now, posted = max(self._runtime.clock(), waiting["due"]), posted_at(waiting["id"])
        wait = min(why.longest_wait, SECOND << max(0, ((now - posted) // SECOND).bit_length() - 1))
        key = waiting["shard"], now + wait - (now - posted) % wait, waiting["id"]
        await self._store.write(
            [status_put(waiting["id"], status, document, now, str(why)), Put(INBOX, key, {"document": ""}, now)]
        )
        await self.drop(waiting)

    async def drop(self, waiting: Row) -> None:
        await self._store.write([Delete(INBOX, INBOX.key_of(waiting), waiting["due"])])


def _first_key(post_id: str) -> Key:
    return int(post_id[14:16], 16), posted_at(post_id), post_id
