"""The measures of waiting in line."""

import asyncio
import time
from collections import deque
from functools import partial

from benchmarks.load import Timings, in_parallel, in_turns, report, report_rates, report_slowdown
from benchmarks.queues import claim, complete
from benchmarks.rig import Instance, Refused, Rig
from benchmarks.tracking import sample


async def join(instance: Instance, entity: object, **fields: object) -> str:
    sent = {"exclusive": "host", "data": {"host": entity}, **fields}
    return str((await instance.call("POST", "/v1/requests?on_conflict=wait", sent))["uuid"])


async def hand_overs(rig: Rig) -> None:
    """One instance ends the holder, and the next in line waits on another. Each line keeps its length."""
    store = await rig.keyspace()
    ender, hearer = await rig.service(store), await rig.service(store)
    lines = {size: deque([await join(ender, size) for _ in range(rig.size(size) + 1)]) for size in (1000, 10)}
    timings = {size: Timings() for size in lines}
    for _ in range(rig.size(150)):
        for size, line in lines.items():
            holder = line.popleft()
            turn = asyncio.create_task(hearer.call("GET", f"/v1/requests/{line[0]}?wait=30&until=turn"))
            await asyncio.sleep(0.05)
            began = time.perf_counter()
            await ender.call("PUT", f"/v1/requests/{holder}", {"state": 2})
            if (await turn)["status"] == "blocked":
                raise Refused("The line did not move.")
            timings[size].each.append(time.perf_counter() - began)
            line.append(await join(ender, size))
    report("From the holder's completion to the next one's turn", str(timings[10]), "p99 under 500 ms")
    report_slowdown("A hand-over with 1,000 waiting", "at most 1.5", with_1000=timings[1000], with_10=timings[10])


async def blocked_jobs(rig: Rig) -> None:
    crowded, clear = await rig.service(), await rig.service()
    entities = range(rig.size(100))
    await in_parallel(partial(join, crowded, entity) for entity in entities)
    await in_parallel(partial(join, crowded, entity, queue="work") for _ in range(100) for entity in entities)
    many, none = Timings(), Timings()
    for _ in range(200):
        for instance, timings in ((crowded, many), (clear, none)):
            await instance.call("POST", "/v1/requests", {"queue": "work"})
            await complete(instance, *await timings.time(partial(claim, instance)))
    report_slowdown("A claim with 10,000 blocked jobs", "at most 1.5", with_10000=many, with_none=none)


async def exclusive_lifecycles(rig: Rig) -> None:
    """The first release has no lines. It lacks this release's other changes too."""

    async def lifecycle(instance: Instance) -> None:
        request = sample() | {"exclusive": "entity.name"}
        await instance.call("POST", "/v1/requests", request)
        for state in (1, 2):
            await instance.call("PUT", f"/v1/requests/{request['uuid']}", {"state": state})

    instances = await rig.service(), await rig.released("1.1", rig.new_url())
    now, before = await in_turns(*(partial(lifecycle, each) for each in instances), rounds=6, seconds=4 * rig.scale)
    report_rates("Exclusive lifecycles with nobody waiting", "at least 0.95", now=now, release_1_1=before)


MEASURES = (hand_overs, blocked_jobs, exclusive_lifecycles)
