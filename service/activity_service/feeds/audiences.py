"""Who follows whom, who belongs to which site, and so who is to get a post."""

from collections.abc import AsyncIterator

from activity_service.feeds.marks import mark, marked, next_stamp
from activity_service.feeds.posts import Post
from activity_service.feeds.tables import FEED_READER, SITE
from activity_service.journal.log import Journal
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.runtime import Runtime

CHUNK = 250
_READ_AT_ONCE = 8 * CHUNK


def chunks_of(users: list[str]) -> list[list[str]]:
    return [users[start : start + CHUNK] for start in range(0, len(users), CHUNK)]


def user_feed(user: str) -> str:
    return f"user:{user}"


def site_feed(site: str) -> str:
    return f"site:{site}"


class Site(Plain, frozen=True, kw_only=True):
    id: str
    public: bool = False
    members_only: bool = False


class _Sites(PlainKind[Site]):
    name = "site"
    table = SITE
    item_type = Site


class Audiences:
    """A `source` is the feed of the user who is followed, or of the site."""

    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        self.sites = Ledger(runtime, journal, _Sites())
        self._runtime = runtime

    async def set_reader(self, source: str, reader: str, active: bool) -> None:
        stamp = await next_stamp(self._runtime, FEED_READER, (source, reader))
        await self._runtime.store.write([mark(FEED_READER, (source, reader), active, stamp)])

    async def readers(self, source: str, after: str | None, count: int) -> list[str]:
        rows = await marked(self._runtime, FEED_READER, (source,), None if after is None else (after,), count)
        return [row["reader"] for row in rows]

    async def is_member(self, site: str, user: str) -> bool:
        row = await self._runtime.store.get(FEED_READER, (site_feed(site), user))
        return bool(row and row["active"])

    async def of(self, post: Post) -> AsyncIterator[list[str]]:
        """Users, a chunk at a time. One who is both a member and a follower comes twice."""
        sources = [site_feed(post.site)] if post.site else []
        if not post.site or ((site := await self.sites.read(post.site)) and site.public):
            sources.append(user_feed(post.user))
        for source in sources:
            readers = await self.readers(source, None, _READ_AT_ONCE)
            while readers:
                for chunk in chunks_of(readers):
                    yield chunk
                readers = (
                    await self.readers(source, readers[-1], _READ_AT_ONCE) if len(readers) == _READ_AT_ONCE else []
                )
