"""Three Cassandra nodes and two instances, as processes on this machine, of which one of each is put out of action."""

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
from tests.simulation.network import FAR_INSTANCE, FAR_NODE, two_sides
from tests.simulation.receivers import serving
from tests.simulation.stage import NO_CRASH, Stage
from tests.support.machine import CHECKOUT, clean_environment, free_port
from tests.support.nodes import _free_ports

_CLOCK_ERROR = 10_000  # All share one clock, and this allows for small steps of it.
_START_SECONDS = 180
_QUIET_SECONDS = 10
_WEBHOOK_RETRIES = ",".join(["1"] + ["8"] * 200)  # No day can pass here, so the tries are closer together.


def say(message):
    print(message, file=sys.stderr, flush=True)


class Nodes:
    def __init__(self, directory):
        self._directory = directory

    async def run(self, *arguments, side=()):
        """The launcher is told to stop if this is cancelled, and then leaves no half-started node."""
        command = [CHECKOUT / "scripts" / "cassandra", *map(str, arguments), "--dir", self._directory]
        launcher = await asyncio.create_subprocess_exec(*side, sys.executable, *command, stdout=asyncio.subprocess.PIPE)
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
    def __init__(self, url, log, host="127.0.0.1", side=()):
        self.log = log
        self._url = url
        self._host = host
        self._side = side
        self._port = free_port()
        self._process = None
        self.session = aiohttp.ClientSession(f"http://{host}:{self._port}")

    async def start(self):
        flags = ["--store", self._url, "--host", self._host, "--port", str(self._port)]
        flags += ["--sweep-interval", "10", "--log-format", "json"]
        flags += ["--webhook-retries", _WEBHOOK_RETRIES, "--webhook-timeout", "5"]
        with self.log.open("ab") as log:
            self._process = await asyncio.create_subprocess_exec(
                *self._side,
                sys.executable,
                "-m",
                "activity_service",
                "serve",
                *flags,
                env=clean_environment(),
                stdout=log,
                stderr=log,
            )
        await self.until_ready()

    async def until_ready(self):
        async with asyncio.timeout(_START_SECONDS):
            while not await self.is_ready():
                if self._process.returncode is not None:
                    raise RuntimeError(f"An instance ended before it was ready:\n{self.log.read_text()}")
                await asyncio.sleep(0.2)

    async def is_ready(self):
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

    def __init__(self, instances, store, seconds):
        super().__init__(os.urandom(4).hex(), system_clock, _CLOCK_ERROR)
        self.instances = instances
        self._store = store
        self._seconds = seconds

    @property
    def store(self):
        return self._store

    async def send(self, call, random):
        try:
            return await call.operation.over_http(random.choice(self.instances).session)
        except aiohttp.ClientError as error:
            raise ConnectionError from error

    def may_have_lost_reply(self, call):
        return not call.status

    async def calm(self):
        await asyncio.sleep(_QUIET_SECONDS)

    async def pass_time(self, seconds):
        await asyncio.sleep(_QUIET_SECONDS)

    async def unknown_swaps(self):
        return sum([await instance.unknown_swaps() for instance in self.instances])


class KilledCluster(RealCluster):
    def __init__(self, nodes, *rest):
        super().__init__(*rest)
        self._nodes = nodes
        self._unknown_to_the_dead = 0
        self._killed = 0

    async def trouble(self):
        """The two outages overlap. The actors play on until both victims are back, however long that takes."""
        random, fifth = self.random("victims"), self._seconds / 5
        node, instance = random.randint(1, 3), random.choice(self.instances)
        await asyncio.sleep(fifth)
        await self._nodes.run("kill", node)
        await asyncio.sleep(fifth)
        self._unknown_to_the_dead += await instance.unknown_swaps()
        await instance.kill()
        self._killed = self.now()
        say("Killed an instance.")
        await asyncio.sleep(fifth)
        await asyncio.gather(self._nodes.run("start", node), instance.start(), asyncio.sleep(fifth))
        await asyncio.sleep(fifth)

    def may_have_lost_reply(self, call):
        return super().may_have_lost_reply(call) or call.began < self._killed

    async def unknown_swaps(self):
        return self._unknown_to_the_dead + await super().unknown_swaps()


class PartitionedCluster(RealCluster):
    def __init__(self, link, *rest):
        super().__init__(*rest)
        self._link = link

    async def trouble(self):
        """Clients go on calling the far instance, which has only its own side's node. They play on until it is back."""
        far, fifth = self.instances[-1], self._seconds / 5
        await asyncio.sleep(fifth)
        self._link.cut()
        say("Cut off a node and an instance.")
        _, ready = await asyncio.gather(asyncio.sleep(3 * fifth), far.is_ready())
        if ready and await far.is_ready():
            raise RuntimeError("The instance that was cut off still says that it is ready.")
        self._link.mend()
        say("Mended the link.")
        await far.until_ready()
        self.history.steady_since = self.now()
        await asyncio.sleep(fifth)


@asynccontextmanager
async def real_cluster(paxos, seconds, partition):
    async with AsyncExitStack() as cleanup:
        directory = Path(cleanup.enter_context(TemporaryDirectory(prefix="activity-failover-")))
        nodes = Nodes(directory / "cassandra")
        cleanup.push_async_callback(nodes.run, "down", "--wipe")
        contact = await nodes.run("up", "--nodes", 3, "--quick", "--paxos", paxos, "--port", _free_ports())
        places = [(), ()]
        if partition:  # The launcher starts all nodes in one place, so the far one has to move.
            await nodes.run("kill", FAR_NODE)
            link = cleanup.enter_context(two_sides())
            await nodes.run("start", FAR_NODE, side=link.on_far_side)
            places[-1] = FAR_INSTANCE, link.on_far_side
        url = f"cassandra://{contact}/failover?replication=3"
        await migrate(url, TABLES, wait=_START_SECONDS)
        instances = []
        for number, place in enumerate(places, 1):
            instance = Instance(url, directory / f"instance{number}.log", *place)
            cleanup.push_async_callback(instance.session.close)
            cleanup.push_async_callback(instance.kill)
            await instance.start()
            instances.append(instance)
        store = await open_store(url, TABLES, wait=_START_SECONDS)
        cleanup.push_async_callback(store.close)
        parts = instances, store, seconds
        cluster = PartitionedCluster(link, *parts) if partition else KilledCluster(nodes, *parts)
        cluster.receivers_url = await cleanup.enter_async_context(serving(cluster.receivers))
        yield cluster
