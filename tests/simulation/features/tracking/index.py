"""Works out from the stored requests what the index must hold. It shares no code with the service."""

import hashlib
import itertools
import zlib
from datetime import date, timedelta

from tests.simulation.features.tracking.sightings import COMPLETE, SECOND, values_at
from tests.simulation.history import Violation

INDEX_EQUALS_ROWS = "after repair the index equals the rows"
NEVER_TOO_LITTLE = "a stored request always has its keys"
DEADLINES_END = "an overdue request is failed unasked"

_COLUMNS = ("key_name", "state", "shard", "day", "key_value", "recency", "uuid", "expires")


def check(dump, history):
    required, allowed = set(), set()
    for record in dump.requests().values():
        keys = set(keys_of(record, dump.shards))
        allowed |= keys  # The keys of an expired request go by their own TTL, a little after it.
        if not 0 < expiry_of(record) <= dump.ended + history.clock_error:
            required |= keys
        if record.get("state") != COMPLETE and record.get("deadline", dump.began) < dump.began - history.skew:
            yield Violation(DEADLINES_END, f"{record['uuid']} is in flight after {record['deadline']}")
    rows = dump.rows["request_index"]
    stored = {tuple(map(row.get, _COLUMNS)) for row in rows}
    allowed |= {tuple(map(row.get, _COLUMNS)) for row in rows if history.is_postdated(row["stamp"])}
    yield from (Violation(INDEX_EQUALS_ROWS, f"it lacks {key}") for key in sorted(required - stored))
    yield from (Violation(INDEX_EQUALS_ROWS, f"it has the stray {key}") for key in sorted(stored - allowed))


def expiry_of(record):
    return record["finished"] + record["ttl"] * SECOND if "finished" in record and record["ttl"] else 0


def blocked_by(record):
    return record["blocked"].get("by", "entity") if "blocked" in record else None


def keys_of(record, shards):
    for name, state, shard, day, *rest in _keys_by_day(record, shards):
        level = record.get("periods", {}).get(name) if day else None
        yield name, state, shard, _shorter_period(record["created"], level) if level else day, *rest


def _shorter_period(created, level):
    length = {1: 3600, 2: 300, 3: 15}[level]
    end = (created // SECOND // length + 1) * length + (date(1970, 1, 1).toordinal() - 1) * 86400
    return -(2**32 + 8 * end + level)


def _keys_by_day(record, shards):
    uuid, state, created = record["uuid"], record.get("state", 0), record["created"]
    day = (date(1970, 1, 1) + timedelta(microseconds=created)).toordinal() if state == COMPLETE else 0
    for name in {*record["data"].get("indices", ()), "state"}:
        parts = name.split(",")
        choices = [[state] if part == "state" else values_at(record["data"], part) for part in parts]
        if not choices[0]:
            continue
        for values in itertools.product(*(each or [""] for each in choices)):
            hashed = [str(value) for part, value in zip(parts, values, strict=True) if part != "state"] or [uuid]
            text = "".join(f"{value}\0" for value in values)
            own = ",members" if name == "state" and "membership" in record else name
            yield own, state, _shard(hashed, shards), day, text, -created, uuid, expiry_of(record)
    if (outcome := record.get("outcome")) in ("failed", "canceled"):
        yield ",unsuccessful", state, _shard([uuid], shards), day, f"{outcome}\0", -created, uuid, expiry_of(record)
    if work := record.get("work"):
        text = f"{outcome or ''}:{work['queue']}\0"
        yield ",queued", state, _shard([uuid], shards), day, text, -created, uuid, expiry_of(record)
    if task := record.get("task_id"):
        stage = COMPLETE if state == COMPLETE else 0
        yield ",task", stage, _shard([task], shards), day, f"{task}\0", -created, uuid, expiry_of(record)
    for name, value in ((",related", record.get("retry_of")), (",trigger", record.get("trigger", {}).get("name"))):
        if value:
            yield name, state, _shard([value], shards), day, f"{value}\0", -created, uuid, expiry_of(record)
    for name, time in _timers(record) if state != COMPLETE else ():
        shard = 0 if name.startswith(",line:") else _shard([uuid], shards)
        yield name, 0, shard, 0, f"{time:018d}\0", -created, uuid, 0


def _timers(record):
    """Of a request in flight. No client here gives a job a priority or a `not_before`."""
    work, ends = record.get("work", {}), [record["deadline"]] if "deadline" in record else []
    lease = work.get("lease", {}).get("expires")
    if "blocked" in record:
        yield f",line:{_line_of(record)}", record["blocked"]["place"]
    elif work.get("attempt", 0) >= work.get("max_attempts", 3):
        ends.append(lease or 0)
    elif work:
        yield f",queue:{work['queue']}", lease or work["ready"]
    if lease:
        yield f",lease:{work['queue']}", lease
    if (group := record.get("group")) and not (group.get("sealed") or group.get("stopping")):
        ends.append(record["history"][0][1] + group["seal_within"] * SECOND)
    if ends:
        yield ",deadline", min(ends)


def _line_of(record):
    if blocked_by(record) == "group":
        return "group:{parent}:{parent_born}".format_map(record["membership"])
    path, suffix = ("entity.name", "") if blocked_by(record) == "entity" else ("rack", ":slots")
    (value,) = values_at(record["data"], path)
    return hashlib.sha256(f"{path}\0{value}\0".encode()).hexdigest()[:32] + suffix


def _shard(texts, shards):
    return zlib.crc32("\0".join(texts).encode()) % shards
