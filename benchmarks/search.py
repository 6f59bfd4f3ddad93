"""The measures of `task_id=` and of search. They share their stores, which take most of the time to fill."""

import asyncio
import random
import time
import uuid
from functools import partial

from benchmarks.load import Timings, in_parallel, one_by_one, report, report_slowdown
from benchmarks.rig import Instance, Refused, Rig

_BATCH = 500
_PAGE = 50


def _finished(number: int) -> dict[str, object]:
    data = {"indices": ["pool,host"], "pool": "main", "host": f"db{number % 1000}"}
    texts = {"uuid": str(uuid.uuid4()), "task_id": f"task-{number}", "display_message": f"Backed up volume-{number}."}
    return {**texts, "state": 2, "data": data}


async def _filled(rig: Rig, count: int) -> Instance:
    """A fresh process, so that its memory shows nothing of the filling.

    No followers run, since they would be reading the filling's journal throughout the measures.
    """
    store = await rig.keyspace()
    filler = await rig.service(store, "--no-followers")

    async def batch(start: int) -> None:
        items = list(map(_finished, range(start, min(count, start + _BATCH))))
        while items:
            results = (await filler.call("POST", "/v1/batch", {"items": items}))["items"]
            if refused := [each for each in results if each["status"] not in (200, 201, 503)]:
                raise Refused(f"An item of a batch was refused: {refused[0]}")
            items = [item for item, result in zip(items, results, strict=True) if result["status"] == 503]

    await in_parallel((partial(batch, start) for start in range(0, count, _BATCH)), clients=2)
    await filler.stop()
    return await rig.service(store, "--no-followers")


async def _expect(instance: Instance, path: str, count: int) -> None:
    if (found := len((await instance.call("GET", path))["items"])) != count:
        raise Refused(f"{path} found {found} requests, and not {count}")


async def _by_task(instance: Instance, stored: int) -> None:
    await _expect(instance, f"/v1/requests?task_id=task-{random.randrange(stored)}", 1)


async def _scan(instance: Instance, stored: int) -> None:
    """One request matches, and it is among the oldest."""
    pages, megabytes, found, cursor = Timings(), [instance.megabytes], 0, ""
    (alone,), meanwhile = await one_by_one(partial(_by_task, instance, stored), times=100), Timings()

    async def scan() -> None:
        nonlocal found, cursor
        while True:
            page = await pages.time(partial(instance.call, "GET", f"/v1/search?text=volume-0.{cursor}"))
            found, cursor = found + len(page["items"]), f"&cursor={page['next_cursor']}"
            if page["next_cursor"] is None:
                return

    began, scanning = time.perf_counter(), asyncio.create_task(scan())
    while not scanning.done():
        await meanwhile.time(partial(_by_task, instance, stored))
        megabytes.append(instance.megabytes)
        await asyncio.wait([scanning], timeout=0.05)
    await scanning
    if found != 1:
        raise Refused(f"The scan found {found} requests, and not one.")
    early = max(megabytes[: len(megabytes) // 10 + 1])
    report(
        "A scan's requests a second",
        f"{stored / (time.perf_counter() - began):,.0f}",
        "at least 2,000, in flat memory, while other calls are answered",
        f"{len(pages.each)} calls, the longest {max(pages.each):.1f} s",
        f"{megabytes[0]:.0f} MB before, at most {early:.0f} MB in its first tenth, {max(megabytes):.0f} MB in all",
        f"task_id= meanwhile: {meanwhile}; without the scan: {alone}",
    )


async def search(rig: Rig) -> None:
    sizes = rig.size(100_000), max(_PAGE, rig.size(1000))
    instances = [await _filled(rig, size) for size in sizes]
    lookups = (partial(_by_task, *each) for each in zip(instances, sizes, strict=True))
    many, few = await one_by_one(*lookups, times=rig.size(400))
    report_slowdown("task_id= among 100,000", "at most 1.3", among_100000=many, among_1000=few)

    await _scan(instances[0], sizes[0])

    pages = (partial(_expect, each, f"/v1/search?pool=main&limit={_PAGE}", _PAGE) for each in instances)
    many, few = await one_by_one(*pages, times=rig.size(60))
    report_slowdown("The first page of a search on a leading part", "at most 2", of_100000=many, of_1000=few)


MEASURES = (search,)
