"""The measures of groups and slots."""

import asyncio
import time
from functools import partial

from benchmarks.load import Timings, in_parallel, report, report_slowdown
from benchmarks.queues import claim, complete
from benchmarks.rig import Instance, Refused, Rig

_WORKERS = 16


async def run_jobs(instance: Instance, count: int, group: dict[str, int] | None) -> float:
    """The seconds from the first POST until the jobs have ended, and their group if they have one."""
    began, unclaimed = time.perf_counter(), iter(range(count))
    parent = None if group is None else (await instance.call("POST", "/v1/requests", {"group": group}))["uuid"]

    async def work() -> None:
        for _ in unclaimed:
            await complete(instance, *await claim(instance, wait=30))

    await in_parallel([partial(instance.call, "POST", "/v1/requests", {"queue": "work", "parent": parent})] * count)
    if parent:
        await instance.call("PUT", f"/v1/requests/{parent}", {"group": {"sealed": True}})
    await asyncio.gather(*(work() for _ in range(_WORKERS)))
    if parent:
        ended = await instance.call("GET", f"/v1/requests/{parent}?wait=60")
        if (ended["outcome"], ended["group"]["members"]["succeeded"]) != ("succeeded", count):
            raise Refused(f"The group did not end with its members: {ended['group']}")
    return time.perf_counter() - began


async def group_size(rig: Rig) -> None:
    """A small group runs before the large one and another after it. The very first only warms the JVM up."""
    instance = await rig.service()
    _, before, large, after = [await run_jobs(instance, rig.size(size), {}) for size in (1000, 1000, 10_000, 1000)]
    details = f"10,000: {large:.1f} s", f"1,000: {before:.1f} s and {after:.1f} s"
    ratio = 2 * large / (before + after)
    report("A group of 10,000 jobs against one of 1,000", f"{ratio:.2f} times as long", "at most 12", *details)


async def group_jobs(rig: Rig) -> None:
    """The order changes with each round, because a turn's journal is still being read during the next."""
    instance, count = await rig.service(), rig.size(1500)
    kinds = {"outside a group": None, "in a group": {}, "in a group with max_running 32": {"max_running": 32}}
    seconds = dict.fromkeys(kinds, 0.0)
    await run_jobs(instance, count, {"max_running": 32})
    for name in (*kinds, *reversed(kinds)):
        seconds[name] += await run_jobs(instance, count, kinds[name])
    (_, outside), *inside = ((name, 2 * count / taken) for name, taken in seconds.items())
    for (name, rate), target in zip(inside, ("at least 0.7", "at least 0.4"), strict=True):
        details = f"inside: {rate:.0f} a second", f"outside: {outside:.0f} a second"
        report(f"Jobs a second {name}", f"{rate / outside:.2f} times the rate", target, *details)


async def blocked_on_slots(rig: Rig) -> None:
    """The jobs that are timed take a slot too, of another rack."""

    async def post(instance: Instance, rack: str, queue: str | None = "work") -> None:
        sent = {"queue": queue, "concurrency": {"per": "rack", "max": 1}, "data": {"rack": rack}}
        await instance.call("POST", "/v1/requests", sent)

    crowded, clear = await rig.service(), await rig.service()
    await post(crowded, "full", queue=None)
    await in_parallel([partial(post, crowded, "full")] * rig.size(10_000))
    await asyncio.sleep(10 * rig.scale)  # The journal's reader is still busy with those.
    many, none = Timings(), Timings()
    for _ in range(rig.size(200)):
        for instance, timings in ((crowded, many), (clear, none)):
            await post(instance, "free")
            await complete(instance, *await timings.time(partial(claim, instance)))
    report_slowdown("A claim with 10,000 blocked on other slots", "at most 1.5", with_10000=many, with_none=none)


MEASURES = (group_size, group_jobs, blocked_on_slots)
