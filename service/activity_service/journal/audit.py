"""Who did what. A write's actions are in its journal entry, so a follower stores them if their writer couldn't."""

import msgspec
from msgspec import Struct

from activity_service.journal.tables import AUDIT
from activity_service.jsontext import dumps
from activity_service.runtime import Runtime
from activity_service.store import Bound, Put, Row
from activity_service.store.namespaced import qualified
from activity_service.times import DAY, SECOND, day_number

KEPT_FOR = 90 * DAY
TRAIL = "audit"
_DAYS_AT_ONCE = 16


class Action(Struct, frozen=True, omit_defaults=True):
    """A storage format."""

    action: str
    subject: str
    by: str | None = None
    peer: str | None = None


Actions = list[tuple[str, Action]]
"""Each with the namespace in whose audit it belongs."""

read_action = msgspec.json.Decoder(Action).decode
_read_actions = msgspec.json.Decoder(Actions).decode


def put_of(trail: str, time: int, identity: str, action: Action, now: int) -> Put:
    ttl = max(1, (time + KEPT_FOR - now) // SECOND)
    return Put(AUDIT, (trail, day_number(time), -time, identity), {"document": dumps(action)}, time, ttl)


def puts_of(actions: str, stamp: int, write_id: str, now: int) -> list[Put]:
    """For the whole store. Of one write's actions, the last sorts first."""
    return [
        put_of(qualified(namespace, TRAIL), stamp, f"{write_id}.{999 - at}", action, now)
        for at, (namespace, action) in enumerate(_read_actions(actions))
    ]


async def page(runtime: Runtime, after: tuple[int, str] | None, count: int) -> list[Row]:
    """Newest first. At least `count` if there are that many."""
    now = runtime.clock()
    newest = min(now + DAY, -after[0]) if after else now + DAY
    days = range(day_number(newest), day_number(now - KEPT_FOR) - 1, -1)
    start, end = Bound(after, inclusive=False) if after else None, Bound((KEPT_FOR - now,))
    rows, step = list[Row](), 2
    while days and len(rows) < count:
        rows += await runtime.store.scan(AUDIT, (TRAIL, days[:step]), limit=count, start=start, end=end)
        days, step = days[step:], min(2 * step, _DAYS_AT_ONCE)
    return sorted(rows, key=lambda row: (row["recency"], row["id"]))[:count]
