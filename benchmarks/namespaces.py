"""The measures of namespaces: what one costs its own callers, an idle service, and its neighbours."""

import asyncio
import secrets
import time
from datetime import UTC, datetime
from functools import partial

from benchmarks.load import in_parallel, in_turns, one_by_one, report, report_rates, report_slowdown
from benchmarks.notifications import Receiver, listening
from benchmarks.queues import claim, complete
from benchmarks.rig import Instance, Refused, Rig
from benchmarks.tracking import lifecycle

_ROOT_KEY = secrets.token_hex(16)
_FINISHED_JOBS = 5
_OWN_REQUESTS = 20
_BATCH = 500
_QUIET_AFTER = 120
"""Seconds. A namespace stays awake for 90 after a write, and a new instance takes 75 to look into 500 once."""


async def _team(instance: Instance, name: str) -> Instance:
    await instance.call("PUT", f"/v1/namespaces/{name}")
    key = await instance.within(name).call("PUT", "/v1/keys/app", {"scopes": ["admin"]})
    return instance.within(name, key["secret"])


async def stored_keys(rig: Rig) -> None:
    root = await rig.service(root_key=_ROOT_KEY)
    contestants = (partial(lifecycle, each) for each in (await _team(root, "payments"), root))
    stored, plain = await in_turns(*contestants, rounds=8, seconds=6 * rig.scale)
    measure = "Lifecycles a second with a stored key in a namespace"
    report_rates(measure, "at least 0.9", stored_key=stored, root_key_in_default=plain)


async def _settle_in(instance: Instance, name: str, receiver: Receiver) -> None:
    team, hour = await _team(instance, name), (datetime.now(UTC).hour + 12) % 24
    await team.call("PUT", "/v1/triggers/daily", {"schedule": f"0 {hour} * * *", "request": {"queue": "work"}})
    await team.call("PUT", "/v1/webhooks/ops", {"url": receiver.url(), "events": ["request.succeeded"]})
    for _ in range(_FINISHED_JOBS):
        await team.call("POST", "/v1/requests", {"queue": "work"})
        await complete(team, *await claim(team, wait=10))


async def _with_namespaces(rig: Rig, count: int, receiver: Receiver) -> tuple[str, float]:
    """The store, and the megabytes of the instance that has served every namespace."""
    store, delivered = await rig.keyspace(), receiver.count + count * _FINISHED_JOBS
    instance = await rig.service(store, root_key=_ROOT_KEY)
    await in_parallel((partial(_settle_in, instance, f"team-{at}", receiver) for at in range(count)), clients=8)
    while receiver.count < delivered:
        await asyncio.sleep(0.1)
    megabytes = instance.megabytes
    await instance.stop()
    return store, megabytes


async def _left_alone(rig: Rig, store: str) -> tuple[float, float, float]:
    """The shares of a core that a new instance and the node take once all is quiet, and the instance's megabytes."""
    instance, node = await rig.service(store, root_key=_ROOT_KEY), rig.node_process()

    def readings() -> tuple[float, float, float]:
        return instance.cpu_seconds, sum(node.cpu_times()[:2]), time.perf_counter()

    await asyncio.sleep(_QUIET_AFTER * rig.scale)
    before = readings()
    await asyncio.sleep(60 * rig.scale)
    service, cassandra, seconds = (now - then for now, then in zip(readings(), before, strict=True))
    megabytes = instance.megabytes
    await instance.stop()
    return service / seconds, cassandra / seconds, megabytes


async def idle_namespaces(rig: Rig) -> None:
    """One node serves both stores, so only one instance runs at a time."""
    async with listening() as receiver:
        many, used_many = await _with_namespaces(rig, rig.size(500), receiver)
        one, used_one = await _with_namespaces(rig, 1, receiver)
        with_one, with_many = [await _left_alone(rig, store) for store in (one, many)]
    for at, name in enumerate(("the service", "Cassandra")):
        figure = f"{with_many[at] / with_one[at]:.2f} times" if with_one[at] else "too little to compare"
        shares = f"{with_many[at]:.2%} of a core, against {with_one[at]:.2%}"
        report(f"The idle CPU of {name} with 500 namespaces", figure, "at most 1.5", shares)
    report(
        "The service's memory with 500 namespaces",
        f"{with_many[2]:.0f} MB when idle, and {used_many:.0f} MB once it has served each",
        "none",
        f"with one: {with_one[2]:.0f} MB and {used_one:.0f} MB",
    )


async def neighbours(rig: Rig) -> None:
    """Half of each namespace's requests are complete."""
    crowded, alone = [await rig.service(root_key=_ROOT_KEY) for _ in range(2)]

    async def post(team: Instance, count: int) -> None:
        data = {"indices": ["server,job"], "server": "db1", "job": "backup"}
        results = await team.call(
            "POST", "/v1/batch", {"items": [{"state": at % 2 * 2, "data": data} for at in range(count)]}
        )
        if {each["status"] for each in results["items"]} != {201}:
            raise Refused("An item of a batch was refused.")

    async def find(team: Instance, query: str) -> None:
        if len((await team.call("GET", f"/v1/requests?{query}"))["items"]) != _OWN_REQUESTS:
            raise Refused(f"{query} did not find its {_OWN_REQUESTS} requests.")

    teams, neighbour = [await _team(each, "mine") for each in (crowded, alone)], await _team(crowded, "theirs")
    for team in teams:
        await post(team, _OWN_REQUESTS)
    count = rig.size(100_000)
    await in_parallel((partial(post, neighbour, min(_BATCH, count - at)) for at in range(0, count, _BATCH)), clients=2)
    while (await neighbour.call("GET", "/v1/stats"))["totals"]["created"] < count:  # Until the journal has been read.
        await asyncio.sleep(1)
    for query in ("server=db1&job=backup", "server=db1"):
        beside, without = await one_by_one(*(partial(find, team, query) for team in teams), times=rig.size(400))
        measure = f"{query} beside another namespace's 100,000"
        report_slowdown(measure, "at most 1.3", beside_100000=beside, beside_none=without)


MEASURES = (stored_keys, idle_namespaces, neighbours)
