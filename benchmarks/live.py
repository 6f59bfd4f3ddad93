"""The measures of live updates."""

import asyncio
import time
import uuid
from functools import partial

import aiohttp

from benchmarks.load import Timings, in_parallel, in_turns, report, report_rates
from benchmarks.rig import Instance, Rig
from benchmarks.tracking import lifecycle, sample


async def subscribe(instance: Instance, topic: str) -> aiohttp.ClientResponse:
    stream = await instance.http.get(f"{instance.url}/v1/events", params={"topic": topic})
    await _until(stream, b'"synced"')
    return stream


async def _until(stream: aiohttp.ClientResponse, text: bytes) -> None:
    async for line in stream.content:
        if text in line:
            return
    raise ConnectionError("The stream ended.")


def close(streams: list[aiohttp.ClientResponse]) -> None:
    for stream in streams:
        stream.close()


def idle_topic(number: int) -> str:
    """One of each kind in turn, none of which the load touches."""
    entity = f"entity.type=SqlServer&entity.name=watched-{number}"
    return (f"query:{entity}&in_flight=true", f"request:{uuid.uuid4()}", f"value:v{number}")[number % 3]


async def subscribers(rig: Rig) -> None:
    instance, streams = await rig.service(), []

    async def add(number: int) -> None:
        streams.append(await subscribe(instance, idle_topic(number)))

    await lifecycle(instance)
    before = instance.megabytes
    await in_parallel(partial(add, number) for number in range(rig.size(1000)))
    report("Memory for 1,000 subscribers", f"{instance.megabytes - before:.0f} MB more", "under 100 MB more")
    close(streams)


async def latency(rig: Rig) -> None:
    """An event that comes before the reply counts as no delay."""
    store = await rig.keyspace()
    writer, other = await rig.service(store), await rig.service(store)
    request = await writer.call("POST", "/v1/requests", sample())
    watched = {"the same instance": (writer, 50), "another instance": (other, 500)}
    streams = [await subscribe(instance, f"request:{request['uuid']}") for instance, _ in watched.values()]
    delays = [Timings() for _ in streams]

    async def arrival(stream: aiohttp.ClientResponse, version: int) -> float:
        await _until(stream, b'"version":%d,' % version)
        return time.perf_counter()

    for version in range(2, 2 + rig.size(300)):
        arrivals = asyncio.gather(*(arrival(stream, version) for stream in streams))
        await writer.call("PUT", f"/v1/requests/{request['uuid']}", {"display_message": str(version)})
        replied = time.perf_counter()
        for timings, arrived in zip(delays, await arrivals, strict=True):
            timings.each.append(max(0, arrived - replied))
        await asyncio.sleep(
            version * 0.013 % 0.1
        )  # So that writes fall at every point between two reads of the journal.
    for (where, (_, target)), timings in zip(watched.items(), delays, strict=True):
        report(f"From a reply to its event on {where}", str(timings), f"p99 under {target} ms")
    close(streams)


async def watchers(rig: Rig) -> None:
    watched, plain = await rig.service(), await rig.service()
    streams = [await subscribe(watched, idle_topic(number)) for number in range(100)]
    rates = await in_turns(partial(lifecycle, watched), partial(lifecycle, plain), rounds=6, seconds=6 * rig.scale)
    report_rates(
        f"Lifecycles a second with {len(streams)} idle watchers", "at least 0.8", watched=rates[0], none=rates[1]
    )
    close(streams)


MEASURES = (subscribers, latency, watchers)
