"""From a record to its rows in `request_index`."""

import hashlib
import itertools
import math
import operator
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from msgspec import Struct

from activity_service.store import Key
from activity_service.tracking.index.declared import Entity
from activity_service.tracking.index.definitions import definition_named
from activity_service.tracking.index.periods import period_of
from activity_service.tracking.record import (
    CANCELED,
    COMPLETE,
    CONCURRENCY,
    ENTITY,
    FAILED,
    GROUP,
    INITIATED,
    WAITS,
    Record,
)
from activity_service.tracking.tables import DEADLINE

QUEUE_PREFIX = ",queue:"
LEASE_PREFIX = ",lease:"
LINE_PREFIX = ",line:"
GROUP_LINE_PREFIX = LINE_PREFIX + "group:"
QUEUED, UNSUCCESSFUL = BUILT_IN = (",queued", ",unsuccessful")
"""The indices behind `queue=` and `outcome=`. They have few values, so their keys are spread by uuid."""

TASK = ",task"
"""The index behind `task_id=`. Its keys stay in state 0 for as long as their request is in flight."""
_KEY_OVERHEAD = 500


class IndexKey(NamedTuple):
    """The primary key of `request_index`."""

    key_name: str
    state: int
    shard: int
    day: int
    """Its period, or 0 in flight."""
    key_value: str
    recency: int
    uuid: str
    expires: int


class Keying(Struct, frozen=True, array_like=True, omit_defaults=True):
    """All that a record's keys follow from. It is far smaller than the keys, so the journal stores this."""

    state: int
    created: int
    expires: int
    names: tuple[str, ...]
    texts: dict[str, tuple[str, ...]]
    timers: dict[str, int]
    lock: tuple[str, str, str] | None
    """The entity that it holds, and the ticket."""
    periods: dict[str, int] = {}


def keying_of(record: Record | None) -> Keying | None:
    if record is None:
        return None
    indexing = record.indexing
    lock = (*indexing.entity, record.ticket) if indexing.entity and record.ticket and record.in_flight else None
    built_in = built_in_texts(record)
    names, texts = (*indexing.definitions, *built_in), indexing.texts | built_in
    return Keying(
        record.state, record.created, record.expires or 0, names, texts, _timers(record), lock, record.periods
    )


def built_in_texts(record: Record) -> dict[str, tuple[str, ...]]:
    """A success has no key for its outcome. It is the common case, and is found through the `state` index."""
    texts: dict[str, tuple[str, ...]] = {}
    if record.work:
        texts[QUEUED] = (queued_text(record.work.queue, record.outcome),)
    if record.outcome in (FAILED, CANCELED):
        texts[UNSUCCESSFUL] = (record.outcome,)
    if (task := record.task_key) is not None:
        texts[TASK] = (task,)
    return texts


def queued_text(queue: str, outcome: str | None) -> str:
    return f"{outcome or ''}:{queue}"


def _timers(record: Record) -> dict[str, int]:
    timers = {DEADLINE: record.due}
    if record.blocked:
        timers[lines_of(record)[record.blocked.by]] = record.blocked.place  # It sorts as a time does.
    elif record.work and record.in_flight:
        timers[queue_index(record.work.queue)] = record.work.rank
        timers[lease_index(record.work.queue)] = record.work.lease.expires if record.work.lease else None
    return {name: moment for name, moment in timers.items() if moment is not None}


def queue_index(queue: str) -> str:
    return QUEUE_PREFIX + queue


def lease_index(queue: str) -> str:
    return LEASE_PREFIX + queue


def line_index(entity: Entity) -> str:
    return LINE_PREFIX + hashlib.sha256("\0".join(entity).encode()).hexdigest()[:32]


def group_line(group: str) -> str:
    return GROUP_LINE_PREFIX + group


def lines_of(record: Record) -> dict[str, str]:
    """For each thing that a request must have before it runs, the index of those who wait for that."""
    entity, shared, membership = record.indexing.entity, record.indexing.shared, record.membership
    lines = {
        ENTITY: entity and line_index(entity),
        CONCURRENCY: shared and line_index(shared) + ":slots",
        GROUP: membership and membership.place and group_line(membership.group),
    }
    return {wait: name for wait, name in lines.items() if isinstance(name, str)}


def slots_of(record: Record | None) -> dict[str, bool]:
    """The lines of the slots that it holds (True) or now waits for (False)."""
    if not (record and record.in_flight and (record.concurrency or record.membership)):
        return {}
    reached = WAITS[1 : WAITS.index(record.blocked.by) + 1] if record.blocked else WAITS[1:]
    return {name: wait != record.blocked_by for wait, name in lines_of(record).items() if wait in reached}


def shard_of(values: tuple[str, ...], shards: int) -> int:
    return zlib.crc32("\0".join(values).encode()) % shards


def timer_value(moment: int) -> str:
    """Key text that sorts by time."""
    return f"{max(0, moment):018d}\0"


def expand(uuid: str, keying: Keying | None, shards: int) -> Iterator[IndexKey]:
    """A keying of 10 kB may give 10 MB of keys. Whoever keeps them charges `weight_of` to the budget for keys first."""
    if keying is not None:
        for name in keying.names:
            yield from _keys(uuid, keying, name, itertools.product(*_choices(keying, name)), shards)
        yield from timer_keys(uuid, keying, shards)


def timer_keys(uuid: str, keying: Keying, shards: int) -> Iterator[IndexKey]:
    for name, moment in keying.timers.items():
        # A timer stays in one partition through states 0 and 1, so that one scan finds all that are due.
        shard = 0 if name.startswith(LINE_PREFIX) else shard_of((uuid,), shards)
        yield IndexKey(name, INITIATED, shard, 0, timer_value(moment), -keying.created, uuid, 0)


def has_key(keying: Keying | None, key: IndexKey, shards: int) -> bool:
    """Whether `expand` would give this key for its uuid, without making the others."""
    if keying is None:
        return False
    if key.key_name not in keying.names:
        return key in timer_keys(key.uuid, keying, shards)
    values, choices = definition_named(key.key_name).values_of(key.key_value), _choices(keying, key.key_name)
    fits = len(values) == len(choices) and all(map(operator.contains, choices, values))
    return fits and key in _keys(key.uuid, keying, key.key_name, [values], shards)


def owns(record: Record | None, shards: int) -> Callable[[Key], bool]:
    """A check of whether a row of the index is one of this record's keys."""
    keying = keying_of(record)
    return lambda key: has_key(keying, IndexKey._make(key), shards)


def weight_of(keying: Keying | None) -> int:
    """About how many bytes its keys take on their way to the store."""
    if keying is None:
        return 0
    weight = 0
    for name in keying.names:
        choices = _choices(keying, name)
        mean = sum(sum(map(sys.getsizeof, texts)) // len(texts) for texts in choices)
        weight += math.prod(map(len, choices)) * (_KEY_OVERHEAD + len(name) + mean)
    return weight


def keys_of(record: Record | None, shards: int) -> Iterator[IndexKey]:
    return expand(record.uuid if record else "", keying_of(record), shards)


def _choices(keying: Keying, name: str) -> list[tuple[str, ...]]:
    """The texts that each part of an index may have."""
    return [keying.texts[each] or ("",) for each in definition_named(name).properties]


def _keys(
    uuid: str, keying: Keying, name: str, combinations: Iterable[tuple[str, ...]], shards: int
) -> Iterator[IndexKey]:
    definition, state = definition_named(name), keying.state
    period = period_of(keying.created, keying.periods.get(name, 0)) if state == COMPLETE else 0
    listed_as, by_value = INITIATED if name == TASK and not period else state, name not in BUILT_IN
    for values in combinations:
        shard, text = shard_of(values if values and by_value else (uuid,), shards), definition.key_value(values, state)
        yield IndexKey(name, listed_as, shard, period, text, -keying.created, uuid, keying.expires)
