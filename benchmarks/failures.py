"""The measures of finding failures, in stores that the first release filled."""

import asyncio
import time
from functools import partial
from typing import NamedTuple

from benchmarks.load import Timings, in_parallel, one_by_one, report, report_slowdown
from benchmarks.rig import Instance, Refused, Rig

_FAILURES = 20


class Backfilled(NamedTuple):
    instance: Instance
    seconds: float
    megabytes: float
    calls: Timings

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, at most {self.megabytes:.0f} MB; POSTs meanwhile: {self.calls}"


async def backfilled(rig: Rig, successes: int) -> Backfilled:
    """All are queued work, so each needs a new key."""
    store, every = rig.new_url(), max(1, rig.size(successes) // _FAILURES)
    old = await rig.released("1.0", store)
    outcomes = ["failed", *["succeeded"] * every] * _FAILURES
    posts = (
        partial(old.call, "POST", "/v1/requests", {"queue": "q", "state": 2, "outcome": each}) for each in outcomes
    )
    await in_parallel(posts, clients=128)
    await old.stop()
    await rig.upgrade(store)
    instance, calls, megabytes = await rig.service(store), Timings(), 0.0
    began = time.perf_counter()
    while True:
        await calls.time(partial(instance.call, "POST", "/v1/requests", {}))
        megabytes = max(megabytes, instance.megabytes)
        if not (await instance.call("GET", "/v1/requests?outcome=canceled"))["warnings"]:
            return Backfilled(instance, time.perf_counter() - began, megabytes, calls)
        await asyncio.sleep(0.2)


async def find(instance: Instance, query: str) -> None:
    if (found := len((await instance.call("GET", f"/v1/requests?{query}"))["items"])) != _FAILURES:
        raise Refused(f"{query} found {found} requests, and not {_FAILURES}")


async def failures(rig: Rig) -> None:
    small, middle, large = [await backfilled(rig, size) for size in (1000, 10_000, 100_000)]
    figure = f"{large.seconds / middle.seconds:.1f} times as long as of 10,000"
    report("A backfill of 100,000", figure, "linear, in flat memory", f"100,000: {large}", f"10,000: {middle}")
    for query in ("outcome=failed", "queue=q&outcome=failed"):
        many, few = await one_by_one(*(partial(find, each.instance, query) for each in (large, small)), times=200)
        report_slowdown(f"?{query} among 100,000 successes", "at most 1.5", among_100000=many, among_1000=few)


MEASURES = (failures,)
