"""The stored record of connections and subscriptions, which answers for the whole cluster."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from activity_service.errors import NotFound, Unavailable, quoted
from activity_service.live import tables
from activity_service.runtime import Runtime, cancel, repeat
from activity_service.store import Bound, Key, Put, Row, Table
from activity_service.times import HOUR, SECOND

INSTANCE_LOST = "instance_lost"

_BEAT = 10.0
_SILENCE = 40 * SECOND
_REWRITE = HOUR
_WRITTEN_AT_ONCE = 200

Place = tuple[int, str]


@dataclass(eq=False, slots=True)
class Span:
    """A connection or a subscription of this process, with the rows under which it is found."""

    rows: Sequence[tuple[Table, Key]]
    values: Row
    written: int = 0


class Presence:
    """A process that dies can't mark what it held as ended, so it reports that it lives. Silence means the end."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._store = runtime.store
        self._keep = runtime.settings.connection_ttl * SECOND
        self._spans: dict[Span, None] = {}
        self._beating: asyncio.Task[None] | None = None
        self._reported = 0

    def connection(self, connection: str, user: str | None, transport: str, ttl: int | None) -> Span:
        values = {"user_id": user or "", "transport": transport, **self._beginning(ttl)}
        by_user = [(tables.CONNECTION_BY_USER, (user, -values["began"], connection))] if user else []
        return Span([(tables.CONNECTION, (connection,)), *by_user], values)

    def subscription(self, connection: str, topic: str, topic_key: str, ttl: int | None) -> Span:
        values = {"topic": topic, "connection": connection, **self._beginning(ttl)}
        place = -values["began"], self._runtime.token()
        owners = ((tables.SUBSCRIPTION_BY_TOPIC, topic_key), (tables.SUBSCRIPTION_BY_CONNECTION, connection))
        return Span([(table, (owner, *place)) for table, owner in owners], values)

    async def begin(self, span: Span) -> None:
        """Whether or not this succeeds, `end` must follow."""
        self._spans[span] = None
        self._beating = self._beating or self._runtime.tasks.spawn(repeat("presence", _BEAT, self._beat))
        await self._write([span])

    async def end(self, span: Span, reason: str) -> None:
        """If the store is away, a later beat writes it."""
        span.values |= {"ended": self._runtime.clock(), "reason": reason}
        with suppress(Unavailable):
            await self._write([span])

    async def stop(self) -> None:
        if self._beating:
            await cancel(self._beating)

    async def read_connection(self, connection: str) -> Row:
        row = await self._store.get(tables.CONNECTION, (connection,))
        if not (found := await self._as_they_stand([row] if row else [])):
            raise NotFound(f"There is no connection {quoted(connection)}. It was never made, or it has expired.")
        return found[0]

    async def find(self, table: Table, owner: str, after: Place | None, count: int, **wanted: object) -> list[Row]:
        """At least `count` rows if there are that many, newest first. `active` may be wanted, like any column."""
        found: list[Row] = []
        page = max(count, 200)
        while True:
            rows = await self._store.scan(table, (owner,), limit=page, start=after and Bound(after, inclusive=False))
            found += (row for row in await self._as_they_stand(rows) if wanted.items() <= row.items())
            if len(found) >= count or len(rows) < page:
                return found
            after = rows[-1]["recency"], rows[-1]["id"]

    async def _as_they_stand(self, rows: list[Row]) -> list[Row]:
        holders = {row["instance"]: None for row in rows if not row["ended"]}
        seen = {row["id"]: row["seen"] for row in await self._store.get_many(tables.INSTANCE, list(holders))}
        now, standing = self._runtime.clock(), []
        for row in rows:
            last_sign = max(row["began"], seen.get(row["instance"], 0))
            lost = {"ended": last_sign, "reason": INSTANCE_LOST} if last_sign < now - _SILENCE else {}
            shown = row if row["ended"] else row | lost
            expires = shown["expires"] or (shown["ended"] and shown["ended"] + self._keep)
            if not expires or now < expires:
                standing.append(shown | {"expires": expires, "active": not shown["ended"]})
        return standing

    def _beginning(self, ttl: int | None) -> Row:
        now = self._runtime.clock()
        expires = now + ttl * SECOND if ttl else 0
        return {"instance": self._runtime.instance, "began": now, "ended": 0, "reason": "", "expires": expires}

    async def _beat(self) -> None:
        if not self._spans:
            return
        now = self._reported = max(self._reported + 1, self._runtime.clock())
        life = (self._keep + 3 * _REWRITE) // SECOND
        await self._store.write([Put(tables.INSTANCE, (self._runtime.instance,), {"seen": now}, now, life)])
        due = [span for span in self._spans if span.values["ended"] or span.written < now - _REWRITE]
        for start in range(0, len(due), _WRITTEN_AT_ONCE):
            await self._write(due[start : start + _WRITTEN_AT_ONCE])

    async def _write(self, spans: Sequence[Span]) -> None:
        """Every row has a TTL, so that those of a dead process go too. Those that last are written again in time."""
        now, puts = self._runtime.clock(), list[Put]()
        ended = [span for span in spans if span.values["ended"]]
        for span in spans:
            values, span.written = dict(span.values), max(now, span.written + 1)
            until = values["expires"] or (values["ended"] or now + 2 * _REWRITE) + self._keep
            puts += (Put(*row, values, span.written, max(0, until - now) // SECOND + 2) for row in span.rows)
        await self._store.write(puts)
        for span in ended:
            self._spans.pop(span, None)
