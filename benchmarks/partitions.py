"""The measures of the periods into which complete keys are split."""

import random
import uuid
from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import partial

from msgspec.structs import replace

from activity_service.runtime import Runtime
from activity_service.settings import Settings
from activity_service.times import HOUR, SECOND, parse_time
from activity_service.tracking import rules
from activity_service.tracking.index.keys import expand, keying_of
from activity_service.tracking.index.periods import span_of
from activity_service.tracking.index.sizes import Sizes
from benchmarks.load import in_parallel, one_by_one, report, report_slowdown
from benchmarks.rig import Instance, Refused, Rig
from benchmarks.tracking import sample

_RATE, _PROCESSES, _SHRUNK = 10_000, 84, 100
_KEY_BYTES = 143


async def partitions(rig: Rig) -> None:
    """The rate and `--partition-size` are both a hundredth. Each process has its own `Sizes`, and all share a store."""
    now = start = parse_time("2026-03-01T11:30:00Z")
    settings, rows = Settings(partition_size=Settings().partition_size / _SHRUNK), Counter[tuple[str, int, int]]()
    keying = keying_of(rules.create("", {"state": 2, "data": {"indices": ["pool"], "pool": "main"}}, now, 0))
    assert keying
    async with rig.opened(rig.new_file()) as store:
        runtimes = [Runtime(store, settings, lambda: now) for _ in range(_PROCESSES)]
        processes = [Sizes(each) for each in runtimes]
        for now in range(start, start + rig.size(HOUR), SECOND):
            for sizes in random.choices(processes, k=_RATE // _SHRUNK):
                placed = replace(keying, created=now, periods=sizes.levels_for(keying.names, now))
                sizes.count(keys := list(expand(str(uuid.uuid4()), placed, store.shards)))
                rows.update((key.key_name, key.day, key.shard) for key in keys)
            for each in runtimes:
                await each.tasks.finish(60)
    largest: dict[tuple[str, int], float] = {}
    for (name, period, _), count in rows.items():
        kind = name, (span_of(period).stop - span_of(period).start) // SECOND
        largest[kind] = max(largest.get(kind, 0), count * _SHRUNK * _KEY_BYTES / 1e6)
    details = (f"{name}, periods of {seconds:,} s: {size:.0f} MB" for (name, seconds), size in sorted(largest.items()))
    figure = f"{max(largest.values()):.0f} MB, of {len(rows):,} in an hour"
    report("The largest partition at 10,000 lifecycles a second", figure, "under 100 MB", *details)


async def quiet(rig: Rig) -> None:
    """Three requests a day."""
    instances, today = (await rig.service(), await rig.released("1.1", rig.new_url())), datetime.now(UTC)
    times = [(today - timedelta(hours=8 * number + 1)).isoformat() for number in range(90)]

    async def listed(instance: Instance, query: str) -> None:
        if len((await instance.call("GET", f"/v1/requests?limit=100{query}"))["items"]) != len(times):
            raise Refused("The list lacks some of the month.")

    for instance in instances:
        bodies = (sample() | {"state": 2, "created": each} for each in times)
        await in_parallel(partial(instance.call, "POST", "/v1/requests", body) for body in bodies)
    for name, query in (("A quiet store's list of a month", ""), ("The same by an index", "&entity.type=SqlServer")):
        now, before = await one_by_one(*(partial(listed, each, query) for each in instances), times=rig.size(200))
        report_slowdown(f"{name}, against release 1.1", "at most 1.2", now=now, before=before)


MEASURES = (partitions, quiet)
