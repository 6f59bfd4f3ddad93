"""Posts the milestones of tracked requests that have an `activity`."""

from collections import Counter
from collections.abc import Sequence

from activity_service.feeds.posts import Post, Posts
from activity_service.journal.log import Entry
from activity_service.runtime import Runtime
from activity_service.tracking.notes import milestones_in
from activity_service.tracking.tracker import Tracker

_AT_ONCE = 8  # Each may hold 1 MiB, and every shard has a reader.


class RequestPosts:
    """A post's id follows from its journal entry, so an entry that is read again makes the same post."""

    def __init__(self, runtime: Runtime, tracker: Tracker, posts: Posts) -> None:
        self._store = runtime.store
        self._budgets = runtime.budgets
        self._tracker = tracker
        self._posts = posts

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        wanted = [(entry, milestone) for entry, milestone in milestones_in(entries) if milestone.activity]
        earlier = Counter[str]()
        for start in range(0, len(wanted), _AT_ONCE):
            group, puts = wanted[start : start + _AT_ONCE], []
            heads = await self._tracker.ledger.heads(list(dict.fromkeys(entry.subject for entry, _ in group)))
            for entry, milestone in group:
                await self._budgets.pace(heads[entry.subject].size)
                record = heads[entry.subject].item
                data = record.data if record and milestone.is_about(record, entry.stamp) else {}
                post = Post(
                    **(milestone.activity or {}), type=f"request.{milestone.event}", data=data | (milestone.gist or {})
                )
                puts.append(self._posts.arrival(post, entry.stamp + earlier[entry.write_id], entry.write_id))
                earlier[entry.write_id] += 1
            await self._store.write(puts)
