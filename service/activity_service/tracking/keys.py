"""From a record to its rows in `request_index`."""

import itertools
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

from activity_service.times import day_number
from activity_service.tracking.definitions import definition_named
from activity_service.tracking.record import COMPLETE, INITIATED, Record

DEADLINE = ",deadline"
QUEUE_PREFIX = ",queue:"


class IndexKey(NamedTuple):
    """The primary key of `request_index`."""

    key_name: str
    state: int
    shard: int
    day: int
    key_value: str
    recency: int
    uuid: str
    expires: int


class Keying(Struct, frozen=True, array_like=True):
    """All that a record's keys follow from. It is far smaller than the keys, so the journal stores this."""

    state: int
    created: int
    expires: int
    names: tuple[str, ...]
    texts: dict[str, tuple[str, ...]]
    timers: dict[str, int]
    lock: tuple[str, str, str] | None
    """The entity that it holds, and the ticket."""


def keying_of(record: Record | None) -> Keying | None:
    if record is None:
        return None
    indexing = record.indexing
    lock = (*indexing.entity, record.ticket) if indexing.entity and record.ticket and record.in_flight else None
    names = tuple(indexing.definitions)
    return Keying(record.state, record.created, record.expires or 0, names, indexing.texts, _timers(record), lock)


def _timers(record: Record) -> dict[str, int]:
    timers = {DEADLINE: record.due}
    if record.work and record.in_flight:
        timers[queue_index(record.work.queue)] = record.work.claimable
    return {name: moment for name, moment in timers.items() if moment is not None}


def queue_index(queue: str) -> str:
    return QUEUE_PREFIX + queue


def shard_of(values: tuple[str, ...], shards: int) -> int:
    return zlib.crc32("\0".join(values).encode()) % shards


def timer_value(moment: int) -> str:
    """Key text that sorts by time."""
    return f"{max(0, moment):018d}\0"


def expand(uuid: str, keying: Keying | None, shards: int) -> Iterator[IndexKey]:
    if keying is None:
        return
    state, recency = keying.state, -keying.created
    day = day_number(keying.created) if state == COMPLETE else 0
    for name in keying.names:
        definition = definition_named(name)
        for values in itertools.product(*(keying.texts[each] or ("",) for each in definition.properties)):
            shard = shard_of(values or (uuid,), shards)
            yield IndexKey(name, state, shard, day, definition.key_value(values, state), recency, uuid, keying.expires)
    for name, moment in keying.timers.items():
        # A timer stays in one partition through states 0 and 1, so that one scan finds all that are due.
        yield IndexKey(name, INITIATED, shard_of((uuid,), shards), 0, timer_value(moment), recency, uuid, 0)


def keys_of(record: Record | None, shards: int) -> list[IndexKey]:
    return list(expand(record.uuid, keying_of(record), shards)) if record else []
