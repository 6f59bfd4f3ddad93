"""`SYSTEM ROLE URL COUNT`: the callers and the worker of each queue, as its own manual would have them.

The role `race` starts a worker in another process, enqueues, and prints the seconds until all jobs have ended.
"""

import asyncio
import logging
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from benchmarks.load import in_parallel

AT_ONCE = 16


class System(NamedTuple):
    enqueue: Callable[[], Awaitable[object]]
    work: Callable[[], Awaitable[object]]
    """Until SIGTERM. It finishes and records the jobs in hand."""
    has_unfinished: Callable[[], Awaitable[bool]]
    prepare: Callable[[], Awaitable[object]] | None = None


@asynccontextmanager
async def activity(url: str, job: Callable[..., Awaitable[None]]) -> AsyncIterator[System]:
    from activity_service.client import AsyncClient

    async def has_unfinished() -> bool:
        return bool((await client.call("GET", "/v1/requests?queue=work&in_flight=true&limit=1"))["items"])

    async with AsyncClient(url) as client:
        yield System(
            lambda: client.create(queue="work"), lambda: client.work("work", job, concurrency=AT_ONCE), has_unfinished
        )


@asynccontextmanager
async def procrastinate(url: str, job: Callable[..., Awaitable[None]]) -> AsyncIterator[System]:
    import procrastinate

    logging.getLogger("procrastinate").setLevel(logging.ERROR)

    async def has_unfinished() -> bool:
        query = "SELECT count(*) AS left FROM procrastinate_jobs WHERE status <> 'succeeded'"
        return bool((await app.connector.execute_query_one_async(query))["left"])

    connector = procrastinate.PsycopgConnector(conninfo=url, min_size=AT_ONCE, max_size=AT_ONCE + 2)
    async with (app := procrastinate.App(connector=connector)).open_async():
        task, prepare = app.task(name="empty")(job), app.schema_manager.apply_schema_async
        yield System(task.defer_async, lambda: app.run_worker_async(concurrency=AT_ONCE), has_unfinished, prepare)


async def main(name: str, role: str, url: str, count: int) -> None:
    done = 0

    async def job(*_: object) -> None:
        """One more than `count` comes first, and shows that the worker is up."""
        nonlocal done
        if (done := done + 1) in (1, count + 1):
            print(done, flush=True)

    async with {"activity": activity, "procrastinate": procrastinate}[name](url, job) as system:
        if role == "prepare" and system.prepare:
            print(await system.prepare())
        elif role == "work":
            await system.work()
        else:
            print(await _race(system, [sys.executable, "-m", __spec__.name, name, "work", url, str(count)], count))


async def _race(system: System, command: list[str], count: int) -> float:
    worker = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    assert worker.stdout
    try:
        await system.enqueue()
        await worker.stdout.readline()
        began = time.perf_counter()
        await in_parallel([system.enqueue] * count, AT_ONCE)
        if not await worker.stdout.readline():
            raise RuntimeError("The worker ended early.")
        while await system.has_unfinished():
            await asyncio.sleep(0.01)
        return time.perf_counter() - began
    finally:
        worker.terminate()
        await worker.wait()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], sys.argv[2], sys.argv[3], int(sys.argv[4])))
