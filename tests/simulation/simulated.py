"""Several instances of the real service on one unreliable store, in virtual time. A seed decides everything."""

import asyncio
import traceback
from contextlib import closing

import msgspec
from structlog.testing import capture_logs

from activity_service.errors import Problem
from activity_service.runtime import Runtime
from activity_service.service import Service
from activity_service.settings import Settings
from activity_service.store.sqlite_engine import Engine
from activity_service.tables import TABLES
from activity_service.times import DAY, SECOND, micros
from tests.simulation.features import all_features
from tests.simulation.history import Violation
from tests.simulation.stage import NO_CRASH, Stage, play
from tests.simulation.unreliable import LONGEST_DELAY, UnreliableStore, Weather
from tests.simulation.virtual_time import VirtualLoop

_PLAY_SECONDS = 20
_START = 20_000 * DAY - 10 * SECOND  # Each run crosses midnight, where the index and the journal change partitions.


class Instance:
    def __init__(self, cluster, number):
        random = cluster.random(f"instance {number}")
        half = micros(cluster.settings.clock_skew) // 2
        offset = random.choice((-half, half, random.randint(-half, half)))
        self.store = UnreliableStore(cluster.engine, cluster.info, cluster.weather, self._die)
        self.service = Service(Runtime(self.store, cluster.settings, lambda: cluster.clock() + offset, random))
        self._cluster = cluster
        self.service.start()

    async def serve(self, operation):
        """As in the server, a client that hangs up cancels its handler."""
        if self.store.dead:
            raise ConnectionRefusedError
        try:
            return await self.service.runtime.tasks.spawn(self._handle(operation))
        except asyncio.CancelledError:
            if self.store.dead and not asyncio.current_task().cancelling():
                raise ConnectionResetError from None
            raise

    async def _handle(self, operation):
        try:
            status, reply = await operation.direct(self.service)
        except Problem as problem:
            status, reply = problem.status, {"code": problem.code, **problem.members}
        except Exception:
            status, reply = 500, traceback.format_exc()
        if self.store.dead:
            raise asyncio.CancelledError
        return status, msgspec.json.decode(msgspec.json.encode(reply))

    def _die(self):
        self._cluster.replace(self)


class SimulatedCluster(Stage):
    def __init__(self, seed, rates):
        self._loop = asyncio.get_running_loop()
        super().__init__(seed, self.clock, skew=0)
        random = self._random = self.random("cluster")
        settle_time, clock_skew = random.choice(((5, 1), (2, 1), (1, 0.4)))
        self.settings = Settings(settle_time=settle_time, clock_skew=clock_skew, sweep_interval=random.choice((5, 30)))
        self.history.skew = micros(clock_skew) // 2 + 1000  # Stamps may run a few microseconds ahead of any clock.
        self.weather = Weather(self.random("weather"), settle_time, **rates)
        self.engine = Engine(":memory:", self.clock)
        self.info = self.engine.set_up(TABLES, 1, shards=random.randint(1, 3))
        self._inspection = Weather(self.random("inspection"), settle_time)
        self._inspection.clear()
        self._instances = [Instance(self, number) for number in range(random.randint(2, 3))]
        self._started = len(self._instances)
        self._restarts = []

    def clock(self):
        return _START + micros(self._loop.time())

    @property
    def store(self):
        return UnreliableStore(self.engine, self.info, self._inspection, None)

    async def send(self, operation, random):
        return await random.choice(self._instances).serve(operation)

    async def trouble(self):
        await asyncio.sleep(_PLAY_SECONDS)

    async def calm(self):
        self.weather.clear()
        await asyncio.sleep(LONGEST_DELAY + self.settings.settle_time + 2)

    def replace(self, dead):
        async def restart():
            await dead.service.runtime.tasks.finish(0)
            await asyncio.sleep(self._random.uniform(0, 1))
            self._instances[self._instances.index(dead)] = Instance(self, self._started)
            self._started += 1

        self._restarts.append(self._loop.create_task(restart()))

    def close(self):
        self.engine.close()


def simulate(seed, features=None, **rates):
    """The outcome of one run. Its figures count the faults too. `rates` override those of the seed's `Weather`."""

    async def start():
        return SimulatedCluster(seed, rates)

    with capture_logs() as lines, asyncio.Runner(loop_factory=VirtualLoop) as runner:
        cluster = runner.run(start())
        with closing(cluster), closing(runner):
            outcome = runner.run(play(cluster, features or all_features()))
            outcome.figures.update(cluster.weather.met)
            outcome.violations += [Violation(NO_CRASH, str(line)) for line in lines if line["log_level"] == "error"]
    return outcome
