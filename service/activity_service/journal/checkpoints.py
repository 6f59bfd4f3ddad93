"""Where a shard's reader goes on from, after an outage or a wrong clock."""

import structlog

from activity_service.followers.clocks import report_fault
from activity_service.followers.leases import ShardLease, checkpoints_of, lease_rows
from activity_service.journal.tables import JOURNAL_GAP
from activity_service.runtime import Runtime
from activity_service.store import Bound, Delete, Put, Tables
from activity_service.times import HOUR, MINUTE, SECOND, format_time

log = structlog.get_logger()

NAME = "journal"
LEAPS = "journal_leaps"
_LEAPS_KEPT = 6
_LONGEST_STEP = 4 * SECOND


async def position(runtime: Runtime, lease: ShardLease, until: int) -> int:
    """The stamp after which to read, by a reader that means to go as far as `until`."""
    after: int = lease.checkpoints.get(NAME, runtime.store.created - runtime.settle)
    if after > until + runtime.skew:
        after = lease.checkpoints[NAME] = await _rewind(runtime, lease, after - until, until)
    _note_leap(lease, after, until, runtime.skew)
    oldest_kept = until - runtime.settings.journal_retention * SECOND + 2 * runtime.settle
    if after < oldest_kept:
        # Skipping a little more than has expired leaves time to read the rest before it expires too.
        after = lease.checkpoints[NAME] = await _skip(runtime, lease, after, oldest_kept + 10 * SECOND)
    return after


def _note_leap(lease: ShardLease, after: int, until: int, skew: int) -> None:
    """A reader can't tell catching up from a clock that has jumped, so it remembers where each long run began."""
    leaps = lease.checkpoints.get(LEAPS, [])
    if until - after > _LONGEST_STEP + skew and not (leaps and after < leaps[-1][1]):
        lease.checkpoints[LEAPS] = [*leaps, (after, until)][-_LEAPS_KEPT:]


async def _rewind(runtime: Runtime, lease: ShardLease, ahead: int, until: int) -> int:
    """A fast clock took the checkpoint past entries that were yet to be written. Undo the leaps that account for it."""
    leaps, undone, start = list(lease.checkpoints.get(LEAPS, [])), 0, until
    while leaps and (undone < ahead - runtime.skew or start >= until):
        start, end = leaps.pop()
        undone += end - start
    if undone < ahead - runtime.skew or start >= until:
        start = min(start, until - min(ahead, HOUR) - MINUTE)
    gaps = runtime.store.scan_all(JOURNAL_GAP, (0,), start=Bound((start,)))
    false = [row async for row in gaps if row["shard"] == lease.shard]
    await runtime.store.write([Delete(JOURNAL_GAP, JOURNAL_GAP.key_of(row), row["until"]) for row in false])
    report_fault("the journal's checkpoint lay ahead", ahead, shard=lease.shard, reading_from=format_time(start))
    lease.checkpoints[LEAPS] = leaps
    # If the journal has really expired from here, `_skip` records a gap under this stamp. Under `start` itself, the
    # deletes above would hide it.
    return start - 1


async def _skip(runtime: Runtime, lease: ShardLease, after: int, resume: int) -> int:
    await runtime.store.write([Put(JOURNAL_GAP, (0, after, lease.shard), {"until": resume}, resume)])
    log.warning(
        "Part of the journal expired unread. The sweep repairs the index; statistics report the gap",
        shard=lease.shard,
        since=format_time(after),
        until=format_time(resume),
    )
    return resume


async def gaps(store: Tables, since: int, until: int) -> list[list[int]]:
    """The spans that no follower read in time. Each shard has its own, and those that overlap are joined."""
    found: list[list[int]] = []
    async for row in store.scan_all(JOURNAL_GAP, (0,), end=Bound((until,), inclusive=False)):
        if found and row["since"] <= found[-1][1]:
            found[-1][1] = max(found[-1][1], row["until"])
        elif row["until"] > since:
            found.append([row["since"], row["until"]])
    return found


async def read_through(store: Tables) -> int:
    """The stamp up to which the entries of all shards have been handed on."""
    rows = await lease_rows(store)
    return min(int(checkpoints_of(rows.get(shard)).get(NAME, 0)) for shard in range(store.shards))
