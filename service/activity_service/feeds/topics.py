"""The topics `feed:user:ID` and `feed:site:ID`."""

import asyncio
from collections.abc import Callable
from functools import partial

from activity_service.feeds.entries import KIND, Entries, hint_of, show_entry
from activity_service.feeds.posts import posted_at
from activity_service.journal.log import Entry
from activity_service.jsontext import encode
from activity_service.live.topics import Sink, Topic, persistently
from activity_service.names import require_name
from activity_service.runtime import Runtime
from activity_service.times import SECOND
from activity_service.watch.roster import Roster
from activity_service.watch.tail import Tail


class LiveFeeds:
    """Fan-out follows each chunk of entries with a journal entry that hints at the feeds which got one."""

    def __init__(self, runtime: Runtime, tail: Tail, entries: Entries) -> None:
        self._runtime = runtime
        self._tail = tail
        self._entries = entries
        self._watchers: Roster[Callable[[str], None]] = Roster()
        tail.listen(runtime.namespace, KIND, self._announced)

    def _announced(self, notice: Entry, _: bool) -> None:
        for hint in notice.note.split() if self._watchers else ():
            for watcher in self._watchers.under(hint):
                watcher(notice.subject)

    async def serve(self, feed: str, sink: Sink) -> None:
        told: set[str] = set()
        hinted: dict[str, None] = {}
        woken = asyncio.Event()

        def hear(post: str) -> None:
            if post not in told:
                hinted[post] = None
                if len(hinted) > 2 * self._entries.max_size:
                    del hinted[min(hinted)]
                woken.set()

        with self._watchers.listing([hint_of(feed)], hear), self._tail.watched():
            for _, entry in await persistently(
                self._runtime, partial(self._entries.page, feed, {}, None, self._entries.max_size)
            ):
                told.add(entry.post)
                await sink.snapshot(encode(show_entry(entry)))
            sink.synced()
            while not sink.ending.reason:
                woken.clear()
                while hinted:
                    del hinted[post := min(hinted)]
                    await self._tell(feed, post, told, sink)
                await sink.ending.wait(woken, self._remove_old(told, sink))

    async def _tell(self, feed: str, post: str, told: set[str], sink: Sink) -> None:
        """A post's id begins with its time, so the least is the oldest."""
        if post in told or (len(told) >= self._entries.max_size and post < min(told)):
            return
        entry = await persistently(self._runtime, partial(self._entries.get, feed, post))
        if entry and self._seconds_left(post) > 0:
            told.add(post)
            sink.changed(post, encode(show_entry(entry)))
            self._remove_old(told, sink)

    def _remove_old(self, told: set[str], sink: Sink) -> float | None:
        """Returns the seconds until the next entry is too old."""
        while told:
            left = self._seconds_left(oldest := min(told))
            if left > 0 and len(told) <= self._entries.max_size:
                return left + 0.01
            told.remove(oldest)
            sink.removed(oldest, encode({"post": oldest}))
        return None

    def _seconds_left(self, post: str) -> float:
        return (posted_at(post) + self._entries.max_age - self._runtime.clock()) / SECOND


class FeedTopic(Topic):
    def __init__(self, feeds: LiveFeeds, feed_of: Callable[[str], str], text: str) -> None:
        self._feeds = feeds
        self._feed = feed_of(require_name(text, "topic"))
        self.key = f"feed:{self._feed}"

    async def serve(self, sink: Sink) -> None:
        await self._feeds.serve(self._feed, sink)
