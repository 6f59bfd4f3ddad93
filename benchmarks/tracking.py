"""The tracker's measures."""

import asyncio
import random
import re
import time
import uuid
from datetime import UTC, datetime, timedelta
from functools import partial

from benchmarks.load import CLIENTS, Timings, in_parallel, in_turns, one_by_one, report, report_rates, report_slowdown
from benchmarks.rig import Instance, Refused, Rig


def sample() -> dict[str, object]:
    """A request with four keys, for a new entity."""
    name = str(uuid.uuid4())
    return {
        "uuid": name,
        "task_id": "job-17",
        "method": "POST",
        "url": "https://db.example/maintenance",
        "headers": {"Accept": "application/json"},
        "body": {"window": "nightly"},
        "display_message": "Waiting for the maintenance window",
        "data": {
            "indices": ["entity.type,entity.name,entity.options,state", "state"],
            "entity": {"type": "SqlServer", "name": name[-12:], "options": ["backup", "shrink", "re-index"]},
        },
    }


async def lifecycle(instance: Instance) -> None:
    request = sample()
    await instance.call("POST", "/v1/requests", request)
    await instance.call("PUT", f"/v1/requests/{request['uuid']}", {"state": 1})
    await instance.call("PUT", f"/v1/requests/{request['uuid']}", {"state": 2})


async def lifecycles(rig: Rig) -> None:
    instances = await rig.service(), await rig.released("1.1", rig.new_url()), await rig.baseline()
    contestants = [partial(lifecycle, each) for each in instances]
    service, before, baseline = await in_turns(*contestants, rounds=8, seconds=6 * rig.scale)
    report_rates("Lifecycles a second, against release 1.1", "at least 0.9", now=service, before=before)
    report_rates("Lifecycles a second, against the baseline", "none", service=service, baseline=baseline)
    service, before = await in_turns(*contestants[:2], rounds=8, seconds=3 * rig.scale, clients=1)
    report_rates("The same with one client", "at least 1.0", now=service, before=before)


async def on_sqlite(rig: Rig) -> None:
    instances = await rig.service(rig.new_file()), await rig.released("1.1", rig.new_file())
    contestants = [partial(lifecycle, each) for each in instances]
    service, before = await in_turns(*contestants, rounds=4, seconds=6 * rig.scale)
    report_rates("Lifecycles a second on SQLite, against release 1.1", "at least 1.25", now=service, before=before)
    service, before = await in_turns(*contestants, rounds=4, seconds=6 * rig.scale, clients=1)
    report_rates("The same with one client", "at least 1.4", now=service, before=before)


async def batches(rig: Rig) -> None:
    instance, size = await rig.service(), 500
    singly, together = Timings(), Timings()

    async def batch() -> None:
        results = await instance.call("POST", "/v1/batch", {"items": [sample() for _ in range(size)]})
        if {each["status"] for each in results["items"]} != {201}:
            raise Refused("An item of a batch was refused.")

    for number in range(rig.size(8)):
        warm = number >= rig.size(8) // 2
        posts = (partial(instance.call, "POST", "/v1/requests", sample()) for _ in range(2 * size))
        await in_parallel(posts, into=singly if warm else None)
        await in_parallel([batch] * 2, clients=1, into=together if warm else None)
    rates = f"in batches of {size}: {size * together.rate:.0f} a second", f"from 32 clients: {singly.rate:.0f}"
    report(
        "Creates a second in batches",
        f"{size * together.rate / singly.rate:.2f} times the rate",
        "at least 1.5",
        *rates,
    )


async def growth(rig: Rig) -> None:
    """Three stores side by side. Every request is in one pool, and ten share each entity."""
    empty, small, large = await rig.service(), await rig.service(), await rig.service()

    async def post(instance: Instance, entity: int) -> str:
        data = {"indices": ["pool", "entity"], "pool": "main", "entity": f"e{entity}"}
        return str((await instance.call("POST", "/v1/requests", {"data": data}))["uuid"])

    async def complete(instance: Instance, number: int) -> None:
        await instance.call("PUT", f"/v1/requests/{await post(instance, number // 10)}", {"state": 2})

    async def fill(instance: Instance, start: int, stop: int) -> None:
        await in_parallel(
            partial(complete, instance, number) for number in range(rig.size(start) - 1, rig.size(stop) - 1)
        )

    async def expect(instance: Instance, query: str, count: int) -> None:
        found = len((await instance.call("GET", f"/v1/requests?{query}"))["items"])
        if found != count:
            raise Refused(f"{query} found {found} requests, and not {count}")

    async def entity_query(instance: Instance, stored: int) -> None:
        await expect(instance, f"entity=e{random.randrange(rig.size(stored) // 10 - 1)}", 10)

    for instance in (empty, large):
        await in_parallel([partial(post, instance, -1)] * 3)
    await fill(small, 0, 10_000)
    await fill(large, 0, 11_000)
    early = large.megabytes
    await fill(large, 11_000, 100_000)
    many, few = await one_by_one(partial(entity_query, large, 100_000), partial(entity_query, small, 10_000), times=400)
    report_slowdown("An entity's query with 100,000 stored", "at most 1.3", with_100000=many, with_10000=few)

    await fill(large, 100_000, 110_000)
    memory = f"{early:.0f} MB after 11,000 completions, {large.megabytes:.0f} MB after 110,000"
    report("A worker's memory", memory, "under 200 MB, and flat")
    for query in ("pool=main&in_flight=true", "in_flight=true"):
        worn, fresh = await one_by_one(partial(expect, large, query, 3), partial(expect, empty, query, 3), times=200)
        report_slowdown(f"{query} with 3 open", "never fails", right_after_110000_completions=worn, empty_store=fresh)


async def contention(rig: Rig) -> None:
    store = await rig.keyspace()
    instances = [await rig.service(store), await rig.service(store)]
    path = f"/v1/requests/{(await instances[0].call('POST', '/v1/requests', {}))['uuid']}"
    count = rig.size(100) * CLIENTS
    timings = await in_parallel(
        partial(instances[number % 2].call, "PUT", path, {"data": {f"p{number}": 1}}) for number in range(count)
    )
    lost = count - sum(name.startswith("p") for name in (await instances[0].call("GET", path))["data"])
    figure = f"no 5xx and {lost} lost of {count:,}"
    report("Updates of one request", figure, "no 5xx and none lost", f"{timings.rate:.0f} a second, {timings}")


async def deadlines(rig: Rig) -> None:
    """Watched through a metric, since a query that met an overdue request would fail it itself."""
    instance, count = await rig.service(), rig.size(5000)
    due = datetime.now(UTC) + timedelta(seconds=2 + count / 300)
    await in_parallel([partial(instance.call, "POST", "/v1/requests", {"deadline": due.isoformat()})] * count)
    await asyncio.sleep(due.timestamp() - time.time())
    while (failed := await _commits(instance) - count) < count and time.time() < due.timestamp() + 120:
        await asyncio.sleep(0.5)
    seconds, left = (
        time.time() - due.timestamp(),
        len((await instance.call("GET", "/v1/requests?in_flight=true"))["items"]),
    )
    figure = f"{failed:,} failed within {seconds:.0f} s, {left} in flight"
    report(f"{count:,} deadlines at once", figure, "none stays in flight")


async def _commits(instance: Instance) -> int:
    async with instance.http.get(f"{instance.url}/metrics") as response:
        metrics = await response.text()
    return int(float(re.findall(r'activity_swaps_total{kind="request",outcome="applied"} (\S+)', metrics)[0]))


async def idle(rig: Rig) -> None:
    instance, seconds = await rig.service(), 30 * rig.scale
    await lifecycle(instance)
    await asyncio.sleep(seconds / 6)
    before = instance.cpu_seconds
    await asyncio.sleep(seconds)
    report("An idle instance", f"{(instance.cpu_seconds - before) / seconds:.1%} of a core", "under 3%")


MEASURES = (lifecycles, on_sqlite, batches, growth, contention, deadlines, idle)
