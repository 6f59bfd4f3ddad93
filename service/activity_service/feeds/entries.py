"""The entries of feeds: written ahead, read newest first, and cut to an age and a size."""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
from msgspec import Struct

from activity_service.errors import Unavailable
from activity_service.feeds.posts import posted_at
from activity_service.feeds.tables import FEED_ENTRY, FEED_ENTRY_KEYS
from activity_service.journal.log import Journal
from activity_service.jsontext import JsonObject, dumps
from activity_service.runtime import Runtime
from activity_service.store import Bound, Delete, Put, Row
from activity_service.times import SECOND, CursorTime, format_time

KIND = "feed"
_PAGE = 500


class FeedEntry(Struct, frozen=True, omit_defaults=True):
    """A storage format."""

    post: str
    user: str
    type: str
    summaries: dict[str, str]
    site: str | None = None
    app: str | None = None

    @property
    def posted(self) -> int:
        return posted_at(self.post)


class Place(NamedTuple):
    recency: CursorTime
    post: str
    depth: CursorTime
    """How many entries come up to here."""


_read_entry = msgspec.json.Decoder(FeedEntry).decode


def show_entry(entry: FeedEntry) -> JsonObject:
    shown = {"post": entry.post, "user": entry.user, "site": entry.site, "app": entry.app, "type": entry.type}
    return shown | {"posted": format_time(entry.posted), "summary": entry.summaries["json"]}


def hint_of(feed: str) -> str:
    """What a journal entry says of a feed that has gained an entry."""
    return f"{zlib.crc32(feed.encode()):08x}"


class Entries:
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        self.max_age = runtime.settings.feed_max_age * SECOND
        self.max_size = runtime.settings.feed_max_size
        self._runtime = runtime
        self._store = runtime.store
        self._journal = journal
        self._swept_last = ""

    async def add(self, entry: FeedEntry, feeds: Sequence[str]) -> None:
        """A feed is trimmed once for each `max_size` entries, on average, and by the sweep."""
        posted, values = entry.posted, {"document": dumps(entry)}
        ttl = (posted + self.max_age - self._runtime.clock()) // SECOND + 1
        if feeds and ttl > 0:
            await self._store.write(
                [Put(FEED_ENTRY, (feed, -posted, entry.post), values, posted, ttl) for feed in feeds]
            )
            await self._announce(entry.post, " ".join(map(hint_of, feeds)))
            salt = zlib.crc32(entry.post.encode())
            for feed in feeds:
                if zlib.crc32(feed.encode(), salt) % self.max_size == 0:
                    with suppress(Unavailable):
                        await self._trim(feed)

    async def _announce(self, post: str, hints: str) -> None:
        runtime = self._runtime
        began = runtime.clock()
        notice = self._journal.entry(began, runtime.token(), KIND, post, hints, runtime.namespace)
        await self._store.write([self._journal.announcement(notice)])
        if runtime.too_slow(began):
            raise Unavailable("A write was too slow for watchers to be sure to see it.")

    async def get(self, feed: str, post: str) -> FeedEntry | None:
        row = await self._store.get(FEED_ENTRY, (feed, -posted_at(post), post))
        return _read_entry(row["document"]) if row else None

    async def page(
        self, feed: str, filters: Mapping[str, Sequence[str]], after: Place | None, count: int
    ) -> list[tuple[Place, FeedEntry]]:
        """Readers apply the age and the size themselves, so both hold whether or not the feed has been cleaned."""
        found: list[tuple[Place, FeedEntry]] = []
        end, depth = Bound((self.max_age - self._runtime.clock(),), inclusive=False), after.depth if after else 0
        while (limit := min(max(count, _PAGE) if filters else count, self.max_size - depth)) > 0:
            start = after and Bound(after[:2], inclusive=False)
            rows = await self._store.scan(FEED_ENTRY, (feed,), limit=limit, start=start, end=end)
            for row in rows:
                depth += 1
                after, entry = Place(row["recency"], row["post"], depth), _read_entry(row["document"])
                if all(getattr(entry, name) in values for name, values in filters.items()):
                    found.append((after, entry))
            if len(found) >= count or len(rows) < limit:
                break
        return found

    async def sweep(self, keys: list[Row]) -> None:
        """Takes the table's keys in order. Only a page's last feed can be larger than the page shows."""
        for feed, count in Counter(key["feed"] for key in keys).items():
            if feed != self._swept_last and (count > self.max_size or feed == keys[-1]["feed"]):
                await self._trim(feed)
        self._swept_last = keys[-1]["feed"] if keys else ""

    async def _trim(self, feed: str) -> None:
        depth, surplus = 0, []
        async for key in self._store.scan_all(FEED_ENTRY_KEYS, (feed,), page=_PAGE):
            if (depth := depth + 1) > self.max_size:
                surplus.append(Delete(FEED_ENTRY, FEED_ENTRY.key_of(key), max(self._runtime.clock(), -key["recency"])))
            if len(surplus) == _PAGE:
                await self._store.write(surplus)
                surplus = []
        await self._store.write(surplus)
