"""The measures of costs that must stay flat as history and traffic grow."""

import asyncio
from collections.abc import Awaitable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from activity_service.followers.leases import ShardLease
from activity_service.journal.log import Entry, Journal
from activity_service.journal.reader import JournalReader
from activity_service.journal.tables import JOURNAL
from activity_service.jsontext import dumps
from activity_service.runtime import Runtime, cancel
from activity_service.settings import Settings
from activity_service.statistics.counting import Counting
from activity_service.statistics.counts import RESOLUTIONS, Counts
from activity_service.store import Row
from activity_service.store.opening import migrate
from activity_service.tables import TABLES
from activity_service.times import DAY, HOUR, MINUTE, SECOND, system_clock
from activity_service.tracking.notes import KIND, Milestone, Note
from activity_service.tracking.tables import INDEX_HISTORY, REQUEST, REQUEST_INDEX
from benchmarks.load import for_seconds, in_parallel, one_by_one, report, report_slowdown
from benchmarks.rig import Instance, Refused, Rig
from benchmarks.tracking import lifecycle

_QUERIES = {"on an index's first part": "host=mine", "that gives every value": "host=mine&job=backup"}


async def _with_history(rig: Rig, days: int, *, upgraded: bool) -> Instance:
    store = rig.new_url() if upgraded else await rig.keyspace()
    instance = await (rig.released("1.0", store) if upgraded else rig.service(store))

    def post(host: str, day: int) -> Awaitable[object]:
        created = (datetime.now(UTC) - timedelta(days=day)).isoformat()
        data = {"indices": ["host,job"], "host": host, "job": "backup"}
        return instance.call("POST", "/v1/requests", {"state": 2, "created": created, "data": data})

    await in_parallel(partial(post, f"other{number}", number % days) for number in range(730))
    await in_parallel([partial(post, "mine", 0)] * 5)
    if not upgraded:
        return instance
    await instance.stop()
    await rig.upgrade(store)
    upgrade = await rig.service(store)
    while (await upgrade.call("GET", "/v1/requests?outcome=failed"))["warnings"]:
        await asyncio.sleep(0.5)
    return upgrade


async def history(rig: Rig) -> None:
    async def find(instance: Instance, query: str) -> None:
        if len((await instance.call("GET", f"/v1/requests?{query}"))["items"]) != 5:
            raise Refused(f"{query} did not find its five requests.")

    for upgraded in (False, True):
        instances = [await _with_history(rig, days, upgraded=upgraded) for days in (365, 1)]
        for kind, query in _QUERIES.items():
            year, day = await one_by_one(*(partial(find, each, query) for each in instances), times=100)
            measure = f"A query {kind}{', on what the first release stored' * upgraded}"
            report_slowdown(measure, "at most 2", with_365_days=year, with_one_day=day)


async def idle_watchers(rig: Rig) -> None:
    store = await rig.keyspace()
    busy = await rig.service(store)
    uuid = (await busy.call("POST", "/v1/requests", {}))["uuid"]
    waits = {
        "a request: watcher": ("GET", f"/v1/events?topic=request:{uuid}", None),
        "a ?wait": ("GET", f"/v1/requests/{uuid}?wait=300", None),
        "a waiting claim": ("POST", "/v1/queues/idle/claim", {"wait": 300}),
    }
    idle = [await rig.service(store, "--no-followers") for _ in waits]
    waiting = [asyncio.create_task(each.call(*call)) for each, call in zip(idle, waits.values(), strict=True)]
    await asyncio.sleep(2)
    before = [each.cpu_seconds for each in idle]
    load = await in_parallel(for_seconds(15 * rig.scale, partial(lifecycle, busy)))
    for name, each, start in zip(waits, idle, before, strict=True):
        share = (each.cpu_seconds - start) / load.seconds
        report(f"The CPU of an instance with {name}", f"{share:.1%} at {load.rate:.0f} lifecycles a second", "under 3%")
    await cancel(*waiting)


async def counting(rig: Rig) -> None:
    """Every queue has counts in every hour of a day, and in every minute of its last."""
    late = system_clock() // DAY * DAY - MINUTE

    async def rows_read(queues: int) -> list[int]:
        async with rig.opened(await rig.keyspace()) as store:
            names, rows, scan = ["", *map(str, range(queues))], [0], store.scan
            past = [("hour", late - at * HOUR) for at in range(1, 24)] + [
                ("minute", late - at * MINUTE) for at in range(1, 60)
            ]
            for name in names:
                await store.write([RESOLUTIONS[step].put(name, moment, Counts(1)) for step, moment in past])

            async def counted(*arguments: Any, **options: Any) -> list[Row]:
                found = await scan(*arguments, **options)
                rows[-1] += len(found)
                return found

            runtime = Runtime(store, Settings())
            for shard in range(store.shards):
                lease = ShardLease(runtime, shard, None)
                lease.checkpoints["journal"] = late
                await lease.hold()
            store.scan, counter = counted, Counting(runtime, JournalReader(runtime, Journal(runtime), lambda _: None))
            for batch in range(2):
                rows.append(store.shards)  # The leases, which are not read by a scan.
                notes = (Note(milestones=(Milestone("created", queue=str(at % queues)),)) for at in range(200))
                stamp = late + (batch + 1) * SECOND
                await counter.consume(0, [Entry(0, stamp, "w", KIND, "", dumps(note), True) for note in notes], stamp)
            return rows[1:]

    (first, many), (first_of_one, one) = await rows_read(200), await rows_read(1)
    details = f"200 queues: {many:,} rows, and {first:,} the first time", f"one queue: {one:,}, and {first_of_one:,}"
    report("Counting 200 events with 200 queues", f"{many / one:.1f} times the rows", "at most 5", *details)


async def sweep(rig: Rig) -> None:
    store = rig.new_url()
    instance = await rig.released("1.0", store, "--no-followers")
    await in_parallel([partial(lifecycle, instance)] * rig.size(1500))
    await instance.stop()
    before = float(await rig.output_of("benchmarks.sweeping", store, release="1.0"))
    await migrate(store, TABLES, wait=60)
    now = float(await rig.output_of("benchmarks.sweeping", store))
    report(
        "The sweep's keys for a core", f"{now / before:.2f} times", "10", f"{now:,.0f} a second, against {before:,.0f}"
    )


async def row_sizes(rig: Rig) -> None:
    """The bytes of the values, before Cassandra's own overhead and compression."""
    store, count = await rig.keyspace(), rig.size(200)
    await in_parallel([partial(lifecycle, await rig.service(store))] * count)
    async with rig.opened(store) as opened:
        for table in (REQUEST, REQUEST_INDEX, INDEX_HISTORY, JOURNAL):
            rows = [row async for row in opened.walk_all(table)]
            size = sum(len(value.encode()) if isinstance(value, str) else 8 for row in rows for value in row.values())
            report(f"A lifecycle in {table.name}", f"{len(rows) / count:.1f} rows, {size / count:,.0f} bytes", "none")


MEASURES = (history, idle_watchers, counting, sweep, row_sizes)
