"""Made-up traffic: maintenance on database servers, and workers that patch a fleet, sync forks and send emails."""

import asyncio
import logging
import math
import random
import socket
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from aiohttp import web

from activity_service import server
from activity_service.client import (
    ActivityError,
    AsyncClient,
    AsyncJob,
    AsyncTracked,
    Delivery,
    GiveUp,
    InvalidDelivery,
)
from activity_service.client.failures import error_of
from activity_service.jsontext import JsonObject
from activity_service.runtime import Runtime
from activity_service.service import Service
from activity_service.settings import Settings
from activity_service.statistics.counts import OVERALL, RESOLUTIONS, Counts
from activity_service.store import Put
from activity_service.store.opening import open_store
from activity_service.tables import TABLES
from activity_service.times import DAY, HOUR, MINUTE, SECOND, system_clock

_SITE, _QUEUE, _EMAILS = "operations", "fork-sync", "emails"
_USERS = ("nightly", "deploy-bot", "on-call")
_SERVERS = [f"{place}-sql-{number:02}" for place in ("dfw", "fra", "syd") for number in (1, 2, 3)]
_JOBS = {
    "backup": ("Taking a snapshot", "Copying the snapshot to cold storage", "Verifying checksums"),
    "re-index": ("Measuring fragmentation", "Rebuilding indices", "Updating statistics"),
    "restore": ("Fetching last night's backup", "Replaying the transaction log", "Checking consistency"),
}
_APPS = ("billing", "catalog", "checkout")
_VERBS = {"created": "started", "succeeded": "finished", "failed": "could not finish", "canceled": "gave up"}
_FORKS = {"docs": "*/10 * * * * *", "driver": "*/15 * * * * *", "charts": "*/20 * * * * *", "website": None}
_LETTERS = ("Send the weekly digest", "Send an invoice", "Send a password reset", "Send a welcome email")
_CUSTOMERS: dict[str, JsonObject] = {
    "globex": {"address": "billing@globex.example"},
    "initech": {"address": "it@initech.example"},
    "stark": {"address": "ops@stark.example"},
    "wayne": {"address": "hello@wayne.example"},
    "hooli": {"phone": "555-0100"},
    "umbrella": {"address": "umbrella.example"},
}
_BAD_CUSTOMERS = ("hooli", "umbrella")
_ATTEMPTS = 3
_PATCHES = "patches"
_RACKS, _HOSTS_A_RACK = 10, 20


@dataclass
class _PastClock:
    now: int

    def __call__(self) -> int:
        return self.now


class DiskFull(Exception):
    pass


async def serve_with_traffic(settings: Settings, sockets: Sequence[socket.socket]) -> None:
    # Jobs fail here on purpose, and their tracebacks in the terminal would look like the service's own.
    logging.getLogger("activity_service.client").setLevel(logging.ERROR)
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
    """A day of counts, so that the chart isn't empty. Each failure in it is a real request, which can be opened."""
    now = RESOLUTIONS["minute"].start_of(system_clock())
    failures = [
        *random.sample(range(now - DAY, now - 2 * HOUR, MINUTE), 10),
        *random.sample(range(now - 55 * MINUTE, now, MINUTE), 7),
    ]
    store, clock = await open_store(settings.store, TABLES), _PastClock(now)
    service = Service(Runtime(store, settings, clock))
    try:
        for minute in sorted(failures):
            clock.now = minute
            await _fail_an_email(service, clock)
        await store.write(_day_of_counts(now, failures))
    finally:
        await service.stop()
        await store.close()


def _day_of_counts(now: int, failures: Sequence[int]) -> list[Put]:
    totals: dict[tuple[str, str, int], Counts] = defaultdict(Counts)
    for minute in range(now - DAY, now, MINUTE):
        succeeded = round(random.uniform(0.7, 1.3) * (120 + 30 * math.sin(minute / DAY * 4 * math.pi)))
        failed = failures.count(minute)
        for queue, share in ((OVERALL, succeeded), (_EMAILS, succeeded // 16)):
            ended = share + failed
            for name, step in RESOLUTIONS.items():
                totals[name, queue, step.start_of(minute)] += Counts(ended, share, failed, 0, ended * 9 * SECOND)
    return [RESOLUTIONS[name].put(queue, start, counts) for (name, queue, start), counts in totals.items()]


async def _fail_an_email(service: Service, clock: _PastClock) -> None:
    email = _email(random.choice(_BAD_CUSTOMERS))
    await service.tracker.create(email)
    for attempt in range(_ATTEMPTS):
        clock.now += 5 * attempt * SECOND + SECOND
        worker = f"mail-0{random.randint(1, 3)}:{random.randrange(2000, 9000)}"
        [claim] = await service.claims.claim(_EMAILS, 30 * SECOND, 1, worker)
        clock.now += random.randrange(SECOND // 5, 3 * SECOND)
        try:
            _deliver(email["data"]["customer"])
        except (LookupError, ValueError, ConnectionError) as error:
            await service.claims.release(claim.record.uuid, claim.token, 0, error_of(error))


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
    for fork in ("docs", "website"):  # Nothing runs the website's trigger again, so its monitor goes down.
        await client.put_monitor(f"sync-{fork}", query={"fork": f"acme/{fork}"}, schedule="*/10 * * * * *", grace=5)
    async with _pager(client), asyncio.TaskGroup() as cast:
        cast.create_task(client.work(_QUEUE, _sync, concurrency=2, stop=asyncio.Event()))
        cast.create_task(client.work(_EMAILS, _send, concurrency=2, retry_delay=10, stop=asyncio.Event()))
        cast.create_task(client.work(_PATCHES, _patch, concurrency=2 * _RACKS, stop=asyncio.Event()))
        cast.create_task(_post_emails(client))
        cast.create_task(_patch_the_fleet(client))
        for app in _APPS:
            cast.create_task(_migrate(client, app))
        for name in _SERVERS:
            cast.create_task(_maintain(client, name))


@asynccontextmanager
async def _pager(client: AsyncClient) -> AsyncIterator[None]:
    """A webhook, and its receiver on loopback. That is sometimes down, so there are retries to look at."""
    secrets: list[str] = []

    async def receive(call: web.BaseRequest) -> web.Response:
        try:
            delivery = Delivery.verify(secrets, await call.read(), call.headers) if secrets else None
        except InvalidDelivery:
            return web.Response(status=401)
        return web.Response(status=503 if not delivery or (delivery.request and random.random() < 0.3) else 204)

    runner = web.ServerRunner(web.Server(receive, access_log=None))
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        hook = await client.put_webhook("pager", url=f"http://127.0.0.1:{runner.addresses[0][1]}/alerts")
        secrets.append(hook["secret"])
        yield
    finally:
        with suppress(ActivityError):  # Once the port is free, another program may take it.
            await client.delete_webhook("pager")
        await runner.cleanup()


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


async def _migrate(client: AsyncClient, app: str) -> None:
    """The apps share one server, so they wait in line for it."""
    data = {"indices": ["server,app"], "server": "ams-sql-01", "app": app}
    message = f"Migrate the tables of {app}"
    while True:
        with suppress(ActivityError):
            async with client.track(
                exclusive="server", on_conflict="wait", display_message=message, data=data
            ) as request:
                await _advance(request, [message], random.uniform(10, 20))
        await asyncio.sleep(random.uniform(1, 4))


async def _patch_the_fleet(client: AsyncClient) -> None:
    """Ten hosts at a time, and two to a rack."""
    await client.call("PUT", f"/v1/queues/{_PATCHES}", {"max_running": 2 * _RACKS, "rate": {"claims": 300, "per": 60}})
    while True:
        with suppress(ActivityError):
            terms = {"display_message": "Patch the fleet", "group": {"max_running": 10, "stop_after": 15}}
            uuid = (await client.call("POST", "/v1/requests", terms))["uuid"]
            await client.create_many(_host(uuid, number) for number in range(_RACKS * _HOSTS_A_RACK))
            await client.call("PUT", f"/v1/requests/{uuid}", {"group": {"sealed": True}})
            await client.wait(uuid)
        await asyncio.sleep(10)


def _host(group: str, number: int) -> JsonObject:
    host = f"web-{number + 1:03}"
    return {
        "parent": group,
        "queue": _PATCHES,
        "display_message": f"Patch {host}",
        "concurrency": {"per": "rack", "max": 2},
        "data": {"indices": ["rack,host"], "rack": f"r{number % _RACKS + 1:02}", "host": host},
    }


async def _patch(job: AsyncJob) -> object:
    await _advance(job, [f"Patch {job.request.data['host']}"], random.uniform(3, 9))
    if random.random() < 0.03:
        raise GiveUp(random.choice(("It did not come back after the reboot.", "There is no space left in /boot.")))
    return {"packages": random.randrange(3, 40)}


async def _sync(job: AsyncJob) -> object:
    await _advance(job, ("Fetching upstream", "Merging", "Pushing"), random.uniform(4, 9))
    if random.random() < 0.15:
        raise GiveUp("The merge has conflicts.")
    return {"commits": random.randrange(12)}


def _email(customer: str) -> JsonObject:
    data = {"indices": ["customer"], "customer": customer}
    return {"queue": _EMAILS, "max_attempts": _ATTEMPTS, "display_message": random.choice(_LETTERS), "data": data}


async def _post_emails(client: AsyncClient) -> None:
    customer = _BAD_CUSTOMERS[0]
    while True:
        await client.create(**_email(customer))
        await asyncio.sleep(random.uniform(4, 10))
        customer = random.choice(list(_CUSTOMERS))


async def _send(job: AsyncJob) -> object:
    await asyncio.sleep(random.uniform(1, 3))
    return _deliver(job.request.data["customer"])


def _deliver(customer: str) -> JsonObject:
    """Nothing is sent."""
    if random.random() < 0.2:
        raise ConnectionResetError("The mail server hung up during the handshake.")
    return {"domain": _domain_of(_CUSTOMERS[customer])}


def _domain_of(customer: JsonObject) -> str:
    _, domain = str(customer["address"]).split("@")
    return domain


async def _advance(request: AsyncTracked, stages: Sequence[str], seconds: float) -> None:
    steps = round(seconds)
    for step in range(steps):
        await request.progress(round(100 * step / steps), stages[step * len(stages) // steps])
        await asyncio.sleep(1)
