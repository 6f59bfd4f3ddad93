"""Three Cassandra nodes and two instances, as processes on this machine, of which one of each is killed."""

import asyncio
import os
import sys
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from activity_service.store.opening import migrate, open_store
from activity_service.tables import TABLES
from activity_service.times import system_clock
from tests.simulation.history import Violation
from tests.simulation.stage import NO_CRASH, Stage
from tests.support.machine import CHECKOUT, clean_environment, free_port
from tests.support.nodes import _free_ports

_CLOCK_ERROR = 10_000  # All share one clock, and this allows for small steps of it.
_START_SECONDS = 180
_QUIET_SECONDS = 10


def say(message):
    print(message, file=sys.stderr, flush=True)


class Nodes:
    def __init__(self, directory):
        self._directory = directory

    async def run(self, *arguments):
        """The launcher is told to stop if this is cancelled, and then leaves no half-started node."""
        command = [CHECKOUT / "scripts" / "cassandra", *map(str, arguments), "--dir", self._directory]
        launcher = await asyncio.create_subprocess_exec(sys.executable, *command, stdout=asyncio.subprocess.PIPE)
        try:
            output, _ = await launcher.communicate()
        finally:
            if launcher.returncode is None:
                launcher.terminate()
                await launcher.wait()
        if launcher.returncode:
            raise RuntimeError(f"scripts/cassandra {arguments[0]} failed.")
        return output.decode().strip()


class Instance:
    def __init__(self, url, log):
        self.log = log
        self._url = url
        self._port = free_port()
        self._process = None
        self.session = aiohttp.ClientSession(f"http://127.0.0.1:{self._port}")

    async def start(self):
        flags = ["--store", self._url, "--port", str(self._port), "--sweep-interval", "10", "--log-format", "json"]
        with self.log.open("ab") as log:
            self._process = await asyncio.create_subprocess_exec(
                sys.executable,
                "-m",
                "activity_service",
                "serve",
                *flags,
                env=clean_environment(),
                stdout=log,
                stderr=log,
            )
        async with asyncio.timeout(_START_SECONDS):
            while not await self._is_ready():
                if self._process.returncode is not None:
                    raise RuntimeError(f"An instance ended as it started:\n{self.log.read_text()}")
                await asyncio.sleep(0.2)

    async def _is_ready(self):
        with suppress(aiohttp.ClientError):
            async with self.session.get("/readyz") as response:
                return response.ok
        return False

    async def kill(self):
        if self._process and self._process.returncode is None:
            self._process.kill()
            await self._process.wait()

    async def unknown_swaps(self):
        async with self.session.get("/metrics") as response:
            families = text_string_to_metric_families(await response.text())
        samples = (sample for family in families for sample in family.samples if sample.name == "activity_swaps_total")
        return round(sum(sample.value for sample in samples if sample.labels["outcome"] == "unknown"))

    def crashes(self):
        lines = self.log.read_text().splitlines()
        return [Violation(NO_CRASH, line) for line in lines if '"level": "error"' in line]


class RealCluster(Stage):
    rest = 0.05

    def __init__(self, nodes, instances, store, seconds):
        super().__init__(os.urandom(4).hex(), system_clock, _CLOCK_ERROR)
        self.instances = instances
        self._nodes = nodes
        self._store = store
        self._seconds = seconds
        self._unknown_to_the_dead = 0

    @property
    def store(self):
        return self._store

    async def send(self, operation, random):
        try:
            return await operation.over_http(random.choice(self.instances).session)
        except aiohttp.ClientError as error:
            raise ConnectionError from error

    async def trouble(self):
        """The two outages overlap. The actors play on until both victims are back, however long that takes."""
        random, fifth = self.random("victims"), self._seconds / 5
        node, instance = random.randint(1, 3), random.choice(self.instances)
        await asyncio.sleep(fifth)
        await self._nodes.run("kill", node)
        await asyncio.sleep(fifth)
        self._unknown_to_the_dead += await instance.unknown_swaps()
        await instance.kill()
        say("Killed an instance.")
        await asyncio.sleep(fifth)
        await asyncio.gather(self._nodes.run("start", node), instance.start(), asyncio.sleep(fifth))
        await asyncio.sleep(fifth)

    async def calm(self):
        await asyncio.sleep(_QUIET_SECONDS)

    async def unknown_swaps(self):
        return self._unknown_to_the_dead + sum([await instance.unknown_swaps() for instance in self.instances])


@asynccontextmanager
async def real_cluster(paxos, seconds):
    async with AsyncExitStack() as cleanup:
        directory = Path(cleanup.enter_context(TemporaryDirectory(prefix="activity-failover-")))
        nodes = Nodes(directory / "cassandra")
        cleanup.push_async_callback(nodes.run, "down", "--wipe")
        contact = await nodes.run("up", "--nodes", 3, "--quick", "--paxos", paxos, "--port", _free_ports())
        url = f"cassandra://{contact}/failover?replication=3"
        await migrate(url, TABLES, wait=_START_SECONDS)
        instances = []
        for number in (1, 2):
            instance = Instance(url, directory / f"instance{number}.log")
            cleanup.push_async_callback(instance.session.close)
            cleanup.push_async_callback(instance.kill)
            await instance.start()
            instances.append(instance)
        store = await open_store(url, TABLES, wait=_START_SECONDS)
        cleanup.push_async_callback(store.close)
        yield RealCluster(nodes, instances, store, seconds)
