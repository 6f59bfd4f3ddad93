"""What an imported item must satisfy beyond its type: the parts that are stored as plain JSON, but have a shape."""

import re
from collections.abc import Sequence

import msgspec
from msgspec import Struct

from activity_service.access.cached import NamedRecord
from activity_service.access.keys import Key
from activity_service.access.roles import Role
from activity_service.access.signing import SigningSecret
from activity_service.ledger.preconditions import Versioned
from activity_service.names import require_name
from activity_service.notifications.events import query_in
from activity_service.notifications.monitors import Monitor
from activity_service.notifications.webhooks import Webhook
from activity_service.queues.cron import next_tick, require_timezone
from activity_service.queues.limits import MOST, Limit
from activity_service.queues.triggers import Trigger
from activity_service.request_logs.logs import Log
from activity_service.settings import SCOPES
from activity_service.times import EARLIEST, LATEST
from activity_service.tracking.entities.slots import MAX_SLOTS
from activity_service.tracking.ids import require_uuid
from activity_service.tracking.index.keys import lines_of
from activity_service.tracking.record import OUTCOMES, STATES, Record, uuid_of


class _Source(Struct):
    name: str
    type: str


class _Origin(Struct):
    user: str
    site: str | None = None
    app: str | None = None


class _Parts(Struct):
    trigger: _Source | None
    activity: _Origin | None
    errors: list[dict[str, str | None] | None]


def check_version(item: Versioned) -> None:
    if not 0 < item.version < 2**53:
        raise ValueError("its version is not a positive number")


def check_request(record: Record) -> None:
    if record.state not in STATES or record.outcome not in ((None,) if record.in_flight else OUTCOMES):
        raise ValueError("its state and its outcome don't fit together")
    if record.blocked and (record.state or record.blocked.by not in lines_of(record)):
        raise ValueError("it is blocked, but has no place in an entity's line or in one for slots")
    if not all(0 <= part.place < 2**53 for part in (record.blocked, record.concurrency, record.membership) if part):
        raise ValueError("its place in line is out of range")
    if record.concurrency and not 1 <= record.concurrency.max <= MAX_SLOTS:
        raise ValueError(f"its concurrency's max is not from 1 to {MAX_SLOTS:,}")
    if record.membership:
        require_uuid(record.membership.parent)
    if record.group and not 0 <= (record.group.max_running or 0) <= MAX_SLOTS:
        raise ValueError(f"its max_running is not from 0 to {MAX_SLOTS:,}")
    of_work = [record.work.last_error, *(each.error for each in record.work.attempts)] if record.work else []
    msgspec.convert(
        {"trigger": record.trigger, "activity": record.activity, "errors": [record.error, *of_work]}, _Parts
    )


def check_log(log: Log) -> None:
    require_uuid(uuid_of(log.life))
    if not 0 <= log.gap_start <= log.gap_end <= log.in_chunks < 2**53:
        raise ValueError("its lines' numbers don't fit together")


def check_limit(limit: Limit) -> None:
    numbers = (limit.max_running, limit.rate.claims if limit.rate else None)
    if not all(1 <= each <= MOST for each in numbers if each is not None) or (
        limit.rate and not 0 < limit.rate.per <= 86400
    ):
        raise ValueError("one of its limits is out of range")


def check_trigger(trigger: Trigger | Monitor) -> None:
    require_timezone(trigger.timezone)
    if trigger.schedule is not None:
        next_tick(trigger.schedule, 0, trigger.timezone)


def check_monitor(monitor: Monitor) -> None:
    check_trigger(monitor)
    query_in(monitor.query)


def check_webhook(hook: Webhook) -> None:
    for query in (hook.query, *(each.query for each in hook.subscriptions)):
        query_in(query)


def check_lasting(item: NamedRecord, *times: int | None) -> None:
    if item.ttl:
        raise ValueError("it can't have a ttl")
    if not all(EARLIEST <= (time or 0) <= LATEST for time in times):
        raise ValueError("one of its times is out of range")


def check_key(key: Key) -> None:
    check_lasting(key, key.until, key.created, key.last_used)
    _check_scopes(key.scopes)
    if not all(re.fullmatch("[0-9a-f]{64}", each) for each in (key.hash, key.old_hash or key.hash)):
        raise ValueError("its hash is not a SHA-256")


def check_role(role: Role) -> None:
    check_lasting(role)
    _check_scopes(role.scopes)
    require_name(role.claim, "claim")
    require_name(role.value, "value")


def check_signing_secret(signing: SigningSecret) -> None:
    check_lasting(signing)
    if not re.fullmatch("[0-9a-f]{64}", signing.secret):
        raise ValueError("its secret is not 64 hexadecimal digits")


def _check_scopes(scopes: Sequence[str]) -> None:
    if not scopes or not set(scopes) <= set(SCOPES):
        raise ValueError(f"its scopes must be some of {', '.join(SCOPES)}")
