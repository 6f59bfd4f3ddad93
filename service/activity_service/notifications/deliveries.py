"""Deliveries as they are stored: a row for each, and a timer while it is pending.

Delivery is at least once, so they need no compare-and-set. The row is the truth. It is written first, then its new
timer, and then the old timer is deleted. So whatever is cut off, a pending row has some timer, or the journal's reader
has yet to reach its event.
"""

import asyncio
import hashlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from activity_service.jsontext import JsonObject, dumps
from activity_service.notifications.events import Event
from activity_service.notifications.tables import DELIVERY, DELIVERY_TIMER
from activity_service.runtime import Runtime
from activity_service.store import Bound, Delete, Key, Put, Row
from activity_service.times import DAY, HOUR, SECOND, micros
from activity_service.traces import Trace

PENDING, DELIVERED, FAILED = STATUSES = ("pending", "delivered", "failed")
LISTED_FOR = 7 * DAY
_PENDING_TTL = 60 * 86400  # Only that of a deleted or disabled webhook gets so old.
_LONGEST_RETRY_AFTER = 86400
JITTER = 0.8, 1.2
"""Each pause is multiplied by a number between these, so that what failed together is not tried again together."""
_ID = re.compile(r"msg_([0-9a-f]{14})[0-9a-f]{18}")


class Summary(Struct, frozen=True, omit_defaults=True):
    """What is told of a request that is gone, or too large."""

    uuid: str
    created: int
    started: int | None = None
    finished: int | None = None
    outcome: str | None = None
    error: JsonObject | None = None
    trace: Trace | None = None


class Delivery(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """These field names are a storage format."""

    webhook: str
    id: str
    type: str
    request: Summary | None = None
    stamp: int
    """Of this version of the row."""
    status: str = PENDING
    attempts: int = 0
    due: int | None = None
    last_status: int | None = None
    last_error: str | None = None

    def __post_init__(self) -> None:
        if not _ID.fullmatch(self.id) or self.status not in STATUSES or (self.status == PENDING) != bool(self.due):
            raise ValueError("it is not a delivery")

    @property
    def time(self) -> int:
        """Of the event."""
        return _time_in(self.id)


class Draft(NamedTuple):
    """What all the deliveries of one event have in common. It is small, whatever the request holds."""

    event: str
    stamp: int
    type: str
    request: Summary


class Result(NamedTuple):
    """How one try went."""

    error: str | None = None
    status: int | None = None
    retry_after: float = 0


read_delivery = msgspec.json.Decoder(Delivery).decode


def delivery_id(webhook: str, event: str, stamp: int) -> str:
    return f"msg_{stamp:014x}{hashlib.sha256(f'{webhook} {event}'.encode()).hexdigest()[:18]}"


def draft_of(event: Event) -> Draft:
    told = event.milestone
    summary = Summary(event.uuid, event.created, told.started, told.finished, event.outcome, told.error, told.trace)
    return Draft(event.id, event.stamp, event.type, summary)


def delivery_of(webhook: str, draft: Draft) -> Delivery:
    """The same wherever it is made. Its stamp is the event's, so it never overwrites what a try has written."""
    identity, stamp = delivery_id(webhook, draft.event, draft.stamp), draft.stamp
    return Delivery(webhook=webhook, id=identity, type=draft.type, request=draft.request, stamp=stamp, due=stamp)


def tried(delivery: Delivery, result: Result, pauses: Sequence[float], now: int, jitter: float = 1) -> Delivery:
    attempts = delivery.attempts + 1
    after = replace(delivery, attempts=attempts, last_status=result.status, last_error=result.error)
    if result.error is None or attempts > len(pauses):
        return replace(after, status=FAILED if result.error else DELIVERED, due=None)
    pause = max(pauses[attempts - 1] * jitter, min(result.retry_after, _LONGEST_RETRY_AFTER))
    return replace(after, status=PENDING, due=now + micros(pause))


def puts_of(delivery: Delivery) -> list[Put]:
    """Its row, and then its timer if it needs one."""
    ttl = _PENDING_TTL if delivery.due else LISTED_FOR // SECOND
    row = Put(DELIVERY, _key(delivery.webhook, delivery.id), {"document": dumps(delivery)}, delivery.stamp, ttl)
    return [row, _timer(delivery, delivery.stamp)] if delivery.due else [row]


class Deliveries:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._store = runtime.store

    async def read(self, webhook: str, identity: str) -> Delivery | None:
        row = await self._store.get(DELIVERY, _key(webhook, identity)) if _ID.fullmatch(identity) else None
        return read_delivery(row["document"]) if row else None

    async def add(self, *deliveries: Delivery) -> None:
        puts = list(map(puts_of, deliveries))
        await self._store.write([each[0] for each in puts])
        if timers := [timer for each in puts for timer in each[1:]]:
            await self._store.write(timers)

    async def add_untimed(self, delivery: Delivery) -> None:
        """For one that is about to be sent. Should that be cut off, the journal's reader gives it its timer."""
        await self._store.write(puts_of(delivery)[:1])

    async def make_sure_of(self, deliveries: Sequence[Delivery]) -> None:
        """Each has a row afterwards, and a timer unless it is finished."""
        found = await self._read_all(deliveries)
        await self._store.write([puts_of(each)[0] for each in deliveries if (each.webhook, each.id) not in found])
        standing = (found.get((each.webhook, each.id), each) for each in deliveries)
        await self._store.write([_timer(each, each.stamp) for each in standing if each.due])

    async def save(self, old: Delivery, new: Delivery, *, timed: bool = True) -> Delivery:
        """A delivery that was sent at once has no timer to delete. Its sender says so with `timed=False`."""
        new = replace(new, stamp=max(self._runtime.clock(), old.stamp + 1))
        await self.add(new)
        if timed and old.due and old.due != new.due:
            await self._store.write([Delete(DELIVERY_TIMER, (old.webhook, old.due, old.id), new.stamp)])
        return new

    async def timers(self, webhooks: Sequence[str], limit: int, after: Row | None = None) -> list[Row]:
        """Those that are due, up to `limit` for each webhook."""
        start = Bound((after["due"], after["id"]), inclusive=False) if after else None
        end = Bound((self._runtime.clock(),))
        return await self._store.scan(DELIVERY_TIMER, (webhooks,), limit=limit, start=start, end=end)

    async def behind(self, timer: Row) -> Delivery | None:
        """The delivery, if it is due. A timer that is not its own is put right."""
        delivery = await self.read(timer["webhook"], timer["id"])
        if delivery and delivery.due == timer["due"]:
            return delivery
        if delivery and delivery.due:
            await self._store.write([_timer(delivery, max(self._runtime.clock(), timer["stamp"] + 1))])
        await self._store.write([Delete(DELIVERY_TIMER, DELIVERY_TIMER.key_of(timer), timer["stamp"])])
        return None

    async def restore_timers(self, rows: list[Row]) -> None:
        """For the sweep: replicas may lose a timer, as they may an index key."""
        pending = [each for row in rows if (each := read_delivery(row["document"])).due]
        await self._store.write([_timer(each, each.stamp) for each in pending])

    async def page(self, webhook: str, since: int, after: str | None, count: int) -> list[Delivery]:
        """Newest first, from the last week. At least `count` if there are that many."""
        now = self._runtime.clock() + self._runtime.skew
        newest = min(now, _time_in(after)) if after and _ID.fullmatch(after) else now
        hours = range(newest // HOUR, max(since - HOUR, now - LISTED_FOR) // HOUR - 1, -1)
        start = Bound((-newest, after), inclusive=False) if after else None
        rows, step = list[Row](), 1
        while hours and len(rows) < count:
            rows += await self._store.scan(DELIVERY, (webhook, hours[:step]), limit=count, start=start)
            hours, step = hours[step:], min(4 * step, 16)
        rows.sort(key=lambda row: (row["recency"], row["id"]))
        return [read_delivery(row["document"]) for row in rows[:count]]

    async def _read_all(self, deliveries: Sequence[Delivery]) -> dict[tuple[str, str], Delivery]:
        found = await asyncio.gather(*(self.read(each.webhook, each.id) for each in deliveries))
        return {(each.webhook, each.id): each for each in found if each}


def _time_in(identity: str) -> int:
    return int(identity[4:18], 16)


def _key(webhook: str, identity: str) -> Key:
    time = _time_in(identity)
    return webhook, time // HOUR, -time, identity


def _timer(delivery: Delivery, stamp: int) -> Put:
    return Put(
        DELIVERY_TIMER, (delivery.webhook, delivery.due or 0, delivery.id), {"stamp": stamp}, stamp, _PENDING_TTL
    )
