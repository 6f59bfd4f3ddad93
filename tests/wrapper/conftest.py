import asyncio
import sys
from contextlib import AsyncExitStack, suppress

import aiohttp
import pytest

from activity_service.client import AsyncClient
from activity_service.wrapper.loading import load
from activity_service.wrapper.process import Addresses, Wrapper
from tests.support.api import Api
from tests.support.machine import free_port
from tests.support.waiting import eventually
from tests.wrapper.servers import Server, TaskApi


@pytest.fixture
async def listen():
    """`await listen(handler)` starts a server."""
    async with AsyncExitStack() as cleanup:

        async def start(handler, server=None, port=0):
            server = await (server or Server()).start(handler, port)
            cleanup.push_async_callback(server.stop)
            return server

        yield start


@pytest.fixture
async def upstream(listen):
    tasks = TaskApi()
    return await listen(tasks.handle, tasks)


class Running(Api):
    """A wrapper in the tests' own process."""

    def __init__(self, configuration, service):
        addresses = Addresses("127.0.0.1", free_port(), free_port())
        super().__init__(f"http://127.0.0.1:{addresses.port}")
        self.port, self.probes = addresses.port, f"http://127.0.0.1:{addresses.metrics_port}"
        self._stop = asyncio.Event()
        self._task = asyncio.create_task(Wrapper(configuration, service).run(addresses, self._stop))

    async def is_up(self):
        if self._task.done():
            self._task.result()
        with suppress(aiohttp.ClientError):
            return await self.get(f"{self.probes}/healthz")

    async def metric(self, name):
        lines = (await self.get(f"{self.probes}/metrics")).text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"activity_wrapper_{name} "))

    async def stop(self):
        await self.session.close()
        self._stop.set()
        await self._task


@pytest.fixture
async def wrap(api, listen, tmp_path):
    """`await wrap(text)` starts a wrapper. It is stopped before the servers that it calls."""
    async with AsyncExitStack() as cleanup:

        async def start(text, url=api.url, env=None, key=None):
            (file := tmp_path / "wrapper.toml").write_text(text)
            service = await cleanup.enter_async_context(AsyncClient(url, key, retry_for=0.2))
            running = Running(load(file, env or {}), service)
            cleanup.push_async_callback(running.stop)
            await eventually(running.is_up)
            return running

        yield start


@pytest.fixture
def spawn_wrapper(api, launch, tmp_path):
    """The same in a process of its own. `front` is the URL for callers."""

    async def start(text, url=api.url, env=None, ready=True):
        (file := tmp_path / "spawned.toml").write_text(text)
        port, probes = free_port(), free_port()
        flags = ["--url", url, "--port", str(port), "--metrics-port", str(probes)]
        process = await launch([sys.executable, "-m", "activity_service", "wrap", file, *flags], probes, env, ready)
        process.front = f"http://127.0.0.1:{port}"
        return process

    return start
