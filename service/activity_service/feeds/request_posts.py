"""Posts the milestones of tracked requests that have an `activity`."""

from collections import Counter
from collections.abc import Sequence

from activity_service.feeds.posts import Post, Posts
from activity_service.journal.log import Entry
from activity_service.runtime import Runtime
from activity_service.tracking.notes import milestones_in
from activity_service.tracking.tracker import Tracker


class RequestPosts:
    """A post's id follows from its journal entry, so an entry that is read again makes the same post."""

    def __init__(self, runtime: Runtime, tracker: Tracker, posts: Posts) -> None:
        self._store = runtime.store
        self._tracker = tracker
        self._posts = posts

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        wanted = [(entry, milestone) for entry, milestone in milestones_in(entries) if milestone.activity]
        heads = await self._tracker.ledger.heads(list(dict.fromkeys(entry.subject for entry, _ in wanted)))
        earlier, puts = Counter[str](), []
        for entry, milestone in wanted:
            record = heads[entry.subject].item
            data = (record.data if record else {}) | (milestone.gist or {})
            post = Post(**(milestone.activity or {}), type=f"request.{milestone.event}", data=data)
            puts.append(self._posts.arrival(post, entry.stamp + earlier[entry.write_id], entry.write_id))
            earlier[entry.write_id] += 1
        await self._store.write(puts)
