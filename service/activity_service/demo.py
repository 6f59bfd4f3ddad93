"""Made-up traffic: maintenance on database servers, and forks that are kept in step by workers."""

import asyncio
import math
import random
import socket
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from activity_service import server
from activity_service.client import ActivityError, AsyncClient, AsyncJob, AsyncTracked, GiveUp
from activity_service.settings import Settings
from activity_service.statistics.counts import OVERALL, STEPS, Counts
from activity_service.store.opening import open_store
from activity_service.tables import TABLES
from activity_service.times import DAY, MINUTE, SECOND, system_clock

_SITE, _QUEUE = "operations", "fork-sync"
_USERS = ("nightly", "deploy-bot", "on-call")
_SERVERS = [f"{place}-sql-{number:02}" for place in ("dfw", "fra", "syd") for number in (1, 2, 3)]
_JOBS = {
    "backup": ("Taking a snapshot", "Copying the snapshot to cold storage", "Verifying checksums"),
    "re-index": ("Measuring fragmentation", "Rebuilding indices", "Updating statistics"),
    "restore": ("Fetching last night's backup", "Replaying the transaction log", "Checking consistency"),
}
_VERBS = {"created": "started", "succeeded": "finished", "failed": "could not finish", "canceled": "gave up"}
_FORKS = {"docs": "*/10 * * * * *", "driver": "*/15 * * * * *", "charts": "*/20 * * * * *", "website": None}


class DiskFull(Exception):
    pass


async def serve_with_traffic(settings: Settings, sockets: Sequence[socket.socket]) -> None:
    await _make_up_history(settings)
    stopping = asyncio.Event()
    serving = asyncio.create_task(server.serve(settings, sockets, stopping=stopping))
    await asyncio.sleep(0)  # Once the server has set its signal handlers, they are replaced, to stop the traffic first.
    try:
        async with AsyncClient(server.url_of(sockets[0])) as client:
            traffic = asyncio.create_task(_traffic(client))
            server.on_stop_signals(traffic.cancel)
            with suppress(asyncio.CancelledError):
                await traffic
    finally:
        stopping.set()
        await serving


async def _make_up_history(settings: Settings) -> None:
    """A day of counts, so that the chart isn't empty."""
    totals: dict[tuple[str, int], Counts] = defaultdict(Counts)
    now = STEPS["minute"].start_of(system_clock())
    for minute in range(now - DAY, now, MINUTE):
        succeeded = round(random.uniform(0.7, 1.3) * (22 + 8 * math.sin(minute / DAY * 4 * math.pi)))
        failed, canceled = random.choice((0, 1, 2, 2, 4)), random.choice((0, 0, 1))
        ended = succeeded + failed + canceled
        for name, step in STEPS.items():
            totals[name, step.start_of(minute)] += Counts(ended, succeeded, failed, canceled, ended * 19 * SECOND)
    store = await open_store(settings.store, TABLES)
    try:
        await store.write([STEPS[name].put(OVERALL, start, counts) for (name, start), counts in totals.items()])
    finally:
        await store.close()


async def _traffic(client: AsyncClient) -> None:
    for user in _USERS:
        await client.call("PUT", f"/v1/sites/{_SITE}/members/{user}")
    for event, verb in _VERBS.items():
        summary = f"{{{{ user }}}} {verb} the {{{{ data.job }}}} of {{{{ data.server }}}}"
        await client.call("PUT", f"/v1/templates/request.{event}/json", {"template": summary})
    for report in ("Capacity report", "Slow-query report"):
        later = datetime.now(UTC) + timedelta(hours=1)
        await client.create(queue="reports", display_message=f"{report}, due in an hour", not_before=later)
    for fork, schedule in _FORKS.items():
        data = {"indices": ["fork"], "fork": f"acme/{fork}"}
        template = {"queue": _QUEUE, "display_message": "Waiting for a worker", "data": data}
        await client.call("PUT", f"/v1/triggers/sync-{fork}", {"request": template, "schedule": schedule})
        await client.call("POST", f"/v1/triggers/sync-{fork}/run")
    async with asyncio.TaskGroup() as cast:
        cast.create_task(client.work(_QUEUE, _sync, concurrency=2, stop=asyncio.Event()))
        for name in _SERVERS:
            cast.create_task(_maintain(client, name))


async def _maintain(client: AsyncClient, name: str) -> None:
    previous = None
    while True:
        job = random.choice(list(_JOBS))
        data = {"indices": ["server,job", "job"], "server": name, "job": job}
        with suppress(ActivityError, DiskFull):
            async with client.track(
                exclusive="server",
                method="POST",
                url=f"https://db.example/servers/{name}/{job}",
                task_id=f"task-{random.randrange(10_000):04}",
                data={**data, "foreignKeys": ["after"], "after": previous} if previous else data,
                activity={"user": random.choice(_USERS), "site": _SITE, "app": "maintenance"},
            ) as request:
                previous = request.uuid
                await _advance(request, _JOBS[job], random.uniform(12, 50))
                if random.random() < 0.12:
                    raise DiskFull(f"The data volume of {name} is full.")
                result = {"gigabytes": random.randrange(20, 900)}
                await request.update(state=2, display_message=f"Finished the {job}", result=result)
        await asyncio.sleep(random.uniform(1, 8))


async def _sync(job: AsyncJob) -> object:
    await _advance(job, ("Fetching upstream", "Merging", "Pushing"), random.uniform(4, 9))
    if random.random() < 0.15:
        raise GiveUp("The merge has conflicts.")
    return {"commits": random.randrange(12)}


async def _advance(request: AsyncTracked, stages: Sequence[str], seconds: float) -> None:
    steps = round(seconds)
    for step in range(steps):
        await request.progress(round(100 * step / steps), stages[step * len(stages) // steps])
        await asyncio.sleep(1)
