"""The measures of queues and statistics."""

import asyncio
from functools import partial
from typing import Any

from activity_service.statistics.counts import OVERALL, RESOLUTIONS, Counts
from activity_service.times import format_time, parse_time
from benchmarks.load import Timings, in_parallel, in_turns, one_by_one, report_rates, report_slowdown
from benchmarks.rig import Instance, Refused, Rig
from benchmarks.tracking import lifecycle, sample

_WORKERS = 16


async def claim(instance: Instance, limit: int = 1, wait: float = 0) -> list[Any]:
    terms = {"lease": 3600, "limit": limit, "wait": wait}
    jobs: list[Any] = (await instance.call("POST", "/v1/queues/work/claim", terms))["items"]
    if not jobs:
        raise Refused("A claim found no work.")
    return jobs


async def complete(instance: Instance, job: Any) -> None:
    await instance.call("PUT", f"/v1/requests/{job['uuid']}", {"state": 2}, {"Lease-Token": job["lease"]["token"]})


async def jobs(rig: Rig) -> None:
    """Each worker enqueues a job, claims the oldest, and completes that."""
    queued, plain = await rig.service(), await rig.service()

    async def job() -> None:
        await queued.call("POST", "/v1/requests", sample() | {"queue": "work"})
        await complete(queued, *await claim(queued, wait=10))

    rates = await in_turns(job, partial(lifecycle, plain), rounds=8, seconds=6 * rig.scale, clients=_WORKERS)
    report_rates("Jobs a second with 16 workers", "at least 0.6", jobs=rates[0], plain_lifecycles=rates[1])


async def backlog(rig: Rig) -> None:
    """Each claim that is timed is followed by a new job, so that the queue keeps its length."""
    long, short = await rig.service(), await rig.service()

    async def enqueue(instance: Instance, count: int = 1) -> None:
        await in_parallel([partial(instance.call, "POST", "/v1/requests", {"queue": "work"})] * count, clients=64)

    async def finish_some(instance: Instance, count: int) -> None:
        await asyncio.gather(*(complete(instance, job) for job in await claim(instance, count)))

    async def timed_claims() -> list[Timings]:
        results = [Timings(), Timings()]
        for _ in range(200):
            for instance, timings in zip((long, short), results, strict=True):
                await enqueue(instance)
                await complete(instance, *await timings.time(partial(claim, instance)))
        return results

    sizes = {long: rig.size(100_000), short: rig.size(1000)}
    for instance, size in sizes.items():
        await enqueue(instance, size)
    many, few = await timed_claims()
    report_slowdown("A claim with 100,000 waiting", "at most 2", with_100000=many, with_1000=few)
    for instance, size in sizes.items():
        await in_parallel((partial(finish_some, instance, min(50, size - at)) for at in range(0, size, 50)), clients=3)
    many, few = await timed_claims()
    report_slowdown("A claim after 100,000 are done", "at most 2", after_100000=many, after_1000=few)


async def statistics(rig: Rig) -> None:
    """Every bucket holds counts."""
    store = await rig.keyspace()
    instance, end = await rig.service(store), parse_time("2026-01-01T00:00:00Z")
    spans = {"day": 365, "minute": 60}
    async with rig.opened(store) as opened:
        starts = ((RESOLUTIONS[name], number) for name, count in spans.items() for number in range(1, count + 1))
        await opened.write([step.put(OVERALL, end - number * step.length, Counts(9, 8, 1)) for step, number in starts])
    routes = (
        f"/v1/stats?step={name}&from={format_time(end - count * RESOLUTIONS[name].length)}&to={format_time(end)}"
        for name, count in spans.items()
    )
    year, hour = await one_by_one(*(partial(instance.call, "GET", route) for route in routes), times=200)
    report_slowdown("Statistics of a year by day", "about 1", a_year_by_day=year, an_hour_by_minute=hour)


MEASURES = (jobs, backlog, statistics)
