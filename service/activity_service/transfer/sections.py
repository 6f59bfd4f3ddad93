"""Each kind of item in an export: where it is read from, and how it is put back.

Indices, locks and shards are not exported. They are worked out again, so the two stores may be split differently.
"""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence
from contextlib import nullcontext
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from activity_service.access.keys import Key as ApiKey
from activity_service.access.roles import Role
from activity_service.access.signing import SigningSecret
from activity_service.errors import Conflict
from activity_service.features import Features
from activity_service.feeds import tables as feeds
from activity_service.feeds.audiences import Site
from activity_service.feeds.entries import FeedEntry
from activity_service.feeds.marks import mark
from activity_service.feeds.posts import PROCESSED, Post, first_status, posted_at, read_post, status_put
from activity_service.feeds.templates import Template, subject_of
from activity_service.groups import roll
from activity_service.groups.tables import MEMBER
from activity_service.journal import audit
from activity_service.journal.tables import AUDIT, JOURNAL_GAP
from activity_service.jsontext import dumps
from activity_service.ledger.heads import Head
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.locks import Held, Locks, Raced
from activity_service.live.values import Value
from activity_service.names import require_name
from activity_service.notifications.deliveries import Delivery, puts_of, read_delivery
from activity_service.notifications.monitors import Monitor
from activity_service.notifications.tables import DELIVERY, MONITOR_RUN
from activity_service.notifications.webhooks import Webhook
from activity_service.queues.limits import Limit
from activity_service.queues.pauses import Pause
from activity_service.queues.triggers import Trigger
from activity_service.request_logs.lines import Line
from activity_service.request_logs.logs import Log, chunk_puts, read_lines
from activity_service.request_logs.tables import CHUNK
from activity_service.service import Service
from activity_service.statistics.counts import RESOLUTIONS, Counts, read_counts
from activity_service.statistics.tables import SHARE, STATISTIC
from activity_service.store import Bound, Key, Listed, Put, Row, Table
from activity_service.store.namespaced import by_namespace, in_namespace
from activity_service.times import DAY, LATEST
from activity_service.times import CursorTime as Stamp
from activity_service.tracking.ids import require_uuid
from activity_service.tracking.record import ENTITY, Record
from activity_service.tracking.tables import REQUEST, SLOTS
from activity_service.transfer import checks
from activity_service.transfer.requests import Member, in_safe_order
from activity_service.users.users import User, folded

T = TypeVar("T", bound=Struct)

Text = Annotated[str, Meta(min_length=1, max_length=1024)]
PostId = Annotated[str, Meta(pattern="^[0-9a-f]{32}$")]


async def rows_of(service: Service, table: Table, only: Collection[str] | None) -> AsyncIterator[tuple[str, Row]]:
    """One walk, for all namespaces or for `only` these. Each row comes with its namespace, and as that one sees it."""
    async for stored in service.runtime.whole.walk_all(table):
        namespace, row = in_namespace(table, stored)
        if only is None or namespace in only:
            yield namespace, row


class Section(ABC, Generic[T]):
    is_common = False
    """Its items are about the whole store, and not about one namespace."""

    def __init__(self, item_type: type[T]) -> None:
        self._decode = msgspec.json.Decoder(item_type).decode

    def read(self, raw: msgspec.Raw) -> T:
        return self._decode(raw)

    @abstractmethod
    def tables(self, features: Features) -> Sequence[Table]: ...

    @abstractmethod
    def item_of(self, features: Features, row: Row) -> T | None:
        """None for a row that is left out."""

    async def items(self, service: Service, only: Collection[str] | None) -> AsyncIterator[tuple[str, T]]:
        """Each with its namespace. Those that are kept in `LISTED` are left to the one walk of that."""
        for table in self.tables(service):
            if table.listed is not Listed.EVERYWHERE:
                async for namespace, row in rows_of(service, table, only):
                    if item := self.item_of(service.of(namespace), row):
                        yield namespace, item

    @abstractmethod
    async def restore(self, features: Features, item: T) -> None:
        """Whatever the store has that is as new, or newer, stays."""

    async def finish(self, service: Service, namespaces: Collection[str]) -> None:
        """Called once every item is restored."""


class Records(Section[Any]):
    """What a ledger keeps. `lock` gives the name that an item holds, if any, and its locks."""

    def __init__(
        self,
        item_type: type[T],
        ledger: Callable[[Features], Ledger[T]],
        subject: Callable[[T], str],
        lock: Callable[[T], Key | None] = lambda _: None,
        locks: Callable[[Features], Locks[T]] | None = None,
        check: Callable[[T], object] = lambda _: None,
    ) -> None:
        super().__init__(item_type)
        self._check = check
        self._ledger, self._subject, self._lock, self._locks = ledger, subject, lock, locks

    def read(self, raw: msgspec.Raw) -> Any:
        item = super().read(raw)
        checks.check_version(item)
        self._check(item), self._subject(item), self._lock(item)
        return item

    def tables(self, features: Features) -> Sequence[Table]:
        return [self._ledger(features).kind.table]

    def item_of(self, features: Features, row: Row) -> Any:
        ledger = self._ledger(features)
        return ledger.visible(ledger.parse(row), features.runtime.clock())

    async def restore(self, features: Features, item: Any) -> None:
        ledger, subject, name = self._ledger(features), self._subject(item), self._lock(item)
        locks = self._locks(features) if self._locks and name else None
        async with locks.turn(name) if locks and name else nullcontext(lambda: None) as persist:
            while (head := await ledger.head(subject)).version < item.version:
                persist()
                ticketed = await self._with_ticket(locks, name, head, item) if locks and name else item
                if ticketed and await ledger.restore(subject, head, ticketed, item.version):
                    return

    async def _with_ticket(self, locks: Locks[Any], name: Key, head: Head[Any], item: Any) -> Any:
        taken = await locks.take(name, self._subject(item), head)
        if isinstance(taken, Held) and self._subject(taken.holder) != self._subject(item):
            raise Conflict(f"{self._subject(taken.holder)} in the store has the same entity or email")
        return None if isinstance(taken, Raced) else replace(item, ticket=taken.ticket)


class Requests(Records):
    """Lines and groups move only at the end of an import, since their parts may come in any order."""

    async def items(self, service: Service, only: Collection[str] | None) -> AsyncIterator[tuple[str, Any]]:
        """Each store chooses the periods of its own keys."""
        async for name, item in in_safe_order(service, super().items(service, only), rows_of(service, MEMBER, only)):
            yield name, replace(item, periods={}) if isinstance(item, Record) and item.periods else item

    async def restore(self, features: Features, item: Any) -> None:
        await super().restore(features, features.tracker.placed(item))
        await features.tracker.lines.adopt(item)
        await features.tracker.slots.adopt(item)
        await features.groups.roll.adopt(item)

    async def finish(self, service: Service, namespaces: Collection[str]) -> None:
        """It does what the sweep would."""
        for table in (service.tracker.locks.table, SLOTS, MEMBER, REQUEST):
            after = None
            while rows := await service.runtime.whole.walk(table, after=after, limit=100):
                for namespace, own in by_namespace(table, rows).items():
                    if namespace in namespaces:
                        await _resume(service.of(namespace), table, own)
                after = table.key_of(rows[-1])


def _resume(features: Features, table: Table, rows: list[Row]) -> Awaitable[None]:
    tracker, chores = features.tracker, features.groups.chores
    steps = {SLOTS: tracker.slots.advance_all, MEMBER: chores.sweep, REQUEST: chores.sweep_groups}
    return steps.get(table, tracker.lines.advance_all)(rows)


class LogChunk(Struct):
    life: Text
    before: Annotated[int, Meta(ge=0, lt=2**53)]
    lines: list[Line]


class Logs(Records):
    """A log's chunks are read for the version that was exported, so that both agree even while it grows."""

    async def items(self, service: Service, only: Collection[str] | None) -> AsyncIterator[tuple[str, Any]]:
        async for namespace, log in super().items(service, only):
            yield namespace, log
            rows = service.of(namespace).runtime.store.scan_all(
                CHUNK, (log.life,), end=Bound((log.in_chunks,)), page=32
            )
            async for row in rows:
                lines = read_lines(row["document"])
                yield namespace, LogChunk(log.life, row["last"] - len(lines), lines)


class Rows(Section[T]):
    """What plain tables keep."""

    def __init__(
        self,
        item_type: type[T],
        tables: Sequence[Table],
        item_of: Callable[[Row], T | None],
        puts: Callable[[Features, T], list[Put]],
    ) -> None:
        super().__init__(item_type)
        self._tables, self._item_of, self._puts = tables, item_of, puts
        self.is_common = any(table.common for table in tables)

    def tables(self, features: Features) -> Sequence[Table]:
        return self._tables

    def item_of(self, features: Features, row: Row) -> T | None:
        return self._item_of(row)

    async def restore(self, features: Features, item: T) -> None:
        for put in self._puts(features, item):
            await features.runtime.store.write([put])


class Reader(Struct):
    source: Text
    reader: Text
    stamp: Stamp


class Control(Struct):
    feed: Text
    site: str
    app: str
    stamp: Stamp


class Posted(Struct):
    id: PostId
    status: Literal["PENDING", "POSTED", "PROCESSED"]
    post: Post


class Entry(Struct):
    feed: Text
    entry: FeedEntry

    def __post_init__(self) -> None:
        msgspec.convert(self.entry.post, PostId)


class Statistic(Struct):
    queue: str
    step: Literal["minute", "hour", "day"]
    start: Stamp
    counts: Counts


class ShardCounts(Struct):
    """With it, the minute in which the export was made goes on being counted."""

    minute: Stamp
    shard: Stamp
    counts: tuple[Stamp, dict[str, Counts]]


class Gap(Struct):
    since: Stamp
    shard: Stamp
    until: Stamp


class Run(Struct):
    monitor: Text
    created: Stamp
    uuid: Text


class AuditEntry(Struct):
    time: Annotated[int, Meta(ge=0, le=LATEST)]
    id: Text
    action: audit.Action


def _audit_puts(features: Features, item: AuditEntry) -> list[Put]:
    return [audit.put_of(audit.TRAIL, item.time, item.id, item.action, features.runtime.clock())]


def _member_puts(_: Features, item: Member) -> list[Put]:
    return [roll.status_put(item.group, item.born, item.uuid, item.outcome, item.had_secrets)]


def _run_puts(features: Features, item: Run) -> list[Put]:
    return [features.notifications.monitors.run_put(item.monitor, item.created, item.uuid, window=31 * DAY)]


def _marked(item_type: type[T]) -> Callable[[Row], T | None]:
    return lambda row: msgspec.convert(row, item_type) if row["active"] else None


def _control_puts(_: Features, item: Control) -> list[Put]:
    keys = ((feeds.CONTROL_INDEX, (item.site, item.app, item.feed)), (feeds.CONTROL, (item.feed, item.site, item.app)))
    return [mark(table, key, True, item.stamp) for table, key in keys]


def _post_of(row: Row) -> Posted | None:
    if not row["document"]:
        return None
    post = read_post(row["document"])
    return msgspec.convert({"status": first_status(post), **row, "post": post}, Posted)


def _post_puts(features: Features, item: Posted) -> list[Put]:
    """A post that waits is found by its own row, since the shard in its id may not be one of this store's."""
    runtime, posted = features.runtime, posted_at(item.id)
    if item.status == PROCESSED:
        return [status_put(item.id, PROCESSED, dumps(item.post), posted, ttl=runtime.settings.post_max_age)]
    waiting = Put(
        feeds.INBOX, (int(item.id[14:16], 16) % runtime.store.shards, posted + 1, item.id), {"document": ""}, posted
    )
    return [status_put(item.id, item.status, dumps(item.post), posted), waiting]


def _entry_puts(features: Features, item: Entry) -> list[Put]:
    entry, ttl = item.entry, features.runtime.settings.feed_max_age
    return [
        Put(feeds.FEED_ENTRY, (item.feed, -entry.posted, entry.post), {"document": dumps(entry)}, entry.posted, ttl)
    ]


def _share_puts(features: Features, item: ShardCounts) -> list[Put]:
    ttl = features.runtime.settings.journal_retention
    return [Put(SHARE, (item.minute, item.shard), {"counts": dumps(item.counts)}, item.counts[0], ttl)]


def _name_of(item: Any) -> str:
    return require_name(item.name, "name")


def _parsed(row: Row, column: str, into: str) -> Row:
    return row | {into: msgspec.json.decode(row[column])}


KINDS_WITHIN: dict[object, str] = {Member: "member", LogChunk: "log_chunk"}
"""The section before each of these reads them, since that must be done between its own items."""

SECTIONS: dict[str, Section[Any]] = {
    "request": Requests(
        Record,
        lambda features: features.tracker.ledger,
        lambda record: require_uuid(record.uuid),
        lambda record: (
            record.indexing.entity
            and (record.indexing.entity if record.in_flight and record.blocked_by != ENTITY else None)
        ),
        lambda features: features.tracker.locks,
        checks.check_request,
    ),
    "member": Rows(Member, [], lambda _: None, _member_puts),
    "log": Logs(Log, lambda features: features.logs.ledger, lambda log: log.life, check=checks.check_log),
    "log_chunk": Rows(
        LogChunk, [], lambda _: None, lambda _, item: list(chunk_puts(item.life, item.before, item.lines))
    ),
    "user": Records(
        User,
        lambda features: features.users.ledger,
        lambda user: require_name(user.id, "id"),
        lambda user: (folded(user.email),) if user.email else None,
        lambda features: features.users.locks,
    ),
    "value": Records(Value, lambda features: features.values.ledger, _name_of),
    "trigger": Records(
        Trigger,
        lambda features: features.triggers.ledger,
        _name_of,
        check=checks.check_trigger,
    ),
    "pause": Records(Pause, lambda features: features.claims.pauses.ledger, _name_of),
    "limit": Records(Limit, lambda features: features.claims.limits.ledger, _name_of, check=checks.check_limit),
    "webhook": Records(
        Webhook,
        lambda features: features.notifications.webhooks.ledger,
        _name_of,
        check=checks.check_webhook,
    ),
    "delivery": Rows(Delivery, [DELIVERY], lambda row: read_delivery(row["document"]), lambda _, item: puts_of(item)),
    "monitor": Records(
        Monitor,
        lambda features: features.notifications.monitors.ledger,
        _name_of,
        check=checks.check_monitor,
    ),
    "run": Rows(Run, [MONITOR_RUN], lambda row: Run(row["monitor"], -row["recency"], row["uuid"]), _run_puts),
    "site": Records(Site, lambda features: features.feeds.audiences.sites, lambda site: require_name(site.id, "id")),
    "template": Records(
        Template, lambda features: features.feeds.templates.ledger, lambda each: subject_of(each.type, each.format)
    ),
    "reader": Rows(
        Reader,
        [feeds.FEED_READER],
        _marked(Reader),
        lambda _, item: [mark(feeds.FEED_READER, (item.source, item.reader), True, item.stamp)],
    ),
    "control": Rows(Control, [feeds.CONTROL], _marked(Control), _control_puts),
    # A post moves from the inbox to its own row, and is processed after its entries are written. Hence this order.
    "post": Rows(Posted, [feeds.INBOX, feeds.POST], _post_of, _post_puts),
    "entry": Rows(
        Entry, [feeds.FEED_ENTRY], lambda row: msgspec.convert(_parsed(row, "document", "entry"), Entry), _entry_puts
    ),
    "statistic": Rows(
        Statistic,
        [STATISTIC],
        lambda row: Statistic(row["queue"], row["step"], row["start"], read_counts(row["counts"])),
        lambda _, item: [RESOLUTIONS[item.step].put(item.queue, item.start, item.counts)],
    ),
    "share": Rows(
        ShardCounts, [SHARE], lambda row: msgspec.convert(_parsed(row, "counts", "counts"), ShardCounts), _share_puts
    ),
    "gap": Rows(
        Gap,
        [JOURNAL_GAP],
        lambda row: msgspec.convert(row, Gap),
        lambda _, gap: [Put(JOURNAL_GAP, (0, gap.since, gap.shard), {"until": gap.until}, gap.until)],
    ),
    "audit": Rows(
        AuditEntry,
        [AUDIT],
        lambda row: AuditEntry(-row["recency"], row["id"], audit.read_action(row["document"])),
        _audit_puts,
    ),
    "key": Records(ApiKey, lambda features: features.keyring.keys.ledger, _name_of, check=checks.check_key),
    "role": Records(Role, lambda features: features.keyring.roles.ledger, _name_of, check=checks.check_role),
    "signing_secret": Records(
        SigningSecret, lambda features: features.keyring.signing.ledger, _name_of, check=checks.check_signing_secret
    ),
}
