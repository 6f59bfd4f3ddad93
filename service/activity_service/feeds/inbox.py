"""The duty that takes the posts from each shard's inbox, which all namespaces share."""

from collections.abc import Callable, Sequence

from prometheus_client import Gauge

from activity_service.feeds.fanout import NAME, FanOut
from activity_service.feeds.tables import INBOX, INBOX_KEYS
from activity_service.followers.followers import Duty, SharedScan
from activity_service.followers.leases import ShardLease
from activity_service.jsontext import JsonObject
from activity_service.runtime import Runtime
from activity_service.store import Bound
from activity_service.store.namespaced import by_namespace
from activity_service.times import SECOND

BACKLOG = Gauge("activity_feed_backlog", "Posts that wait, over all shards.", multiprocess_mode="livemostrecent")

_BACKLOG = "backlog"
_LOADED_AT_ONCE = 8
_MOST_COUNTED = 10_000
_COUNT_EVERY = 2 * SECOND


class Inbox:
    """A post leaves the inbox only when all its entries are written, and writing them again changes nothing.

    So the duty needs no checkpoint: it takes whatever is first in the inbox. A post that can't be finished is moved
    back to a later time, and holds up no other.
    """

    def __init__(self, runtime: Runtime, fan_out_of: Callable[[str], FanOut]) -> None:
        self.duty = Duty(NAME, runtime.settings.feed_cycle, self._take_batch, report=_report)
        self._runtime = runtime
        self._store = runtime.whole
        self._batch = runtime.settings.feed_batch
        self._fan_out_of = fan_out_of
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
            groups = by_namespace(INBOX, rows).items()
            if not all([await self._fan_out_of(namespace).process(own) for namespace, own in groups]):
                return False
        return len(due) == self._batch

    async def _count(self, lease: ShardLease, seen: int, now: int) -> None:
        if seen < self._batch:
            lease.checkpoints[_BACKLOG] = seen
        elif now > self._counted.get(lease.shard, 0) + _COUNT_EVERY:
            self._counted[lease.shard] = now
            lease.checkpoints[_BACKLOG] = len(await self._store.scan(INBOX_KEYS, (lease.shard,), limit=_MOST_COUNTED))


def _report(checkpoints: Sequence[JsonObject]) -> None:
    BACKLOG.set(sum(of.get(_BACKLOG, 0) for of in checkpoints))
