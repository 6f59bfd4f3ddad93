"""Several instances of the real service on one unreliable store, in virtual time. A seed decides everything."""

import asyncio
import math
import traceback
from contextlib import asynccontextmanager, closing
from contextvars import Context
from functools import partial

import msgspec
from structlog.testing import capture_logs

from activity_service.access.namespaces import Namespace
from activity_service.actors import Actor
from activity_service.errors import Problem
from activity_service.ledger.preconditions import ANY_VERSION
from activity_service.runtime import Runtime
from activity_service.service import Service
from activity_service.settings import Settings
from activity_service.tables import TABLES
from activity_service.times import DAY, SECOND, micros
from tests.simulation.audited import AuditedEngine
from tests.simulation.history import DEFAULT, Violation
from tests.simulation.plot import Upset, plot_of
from tests.simulation.receivers import SimulatedPoster
from tests.simulation.stage import NO_CRASH, Stage, play
from tests.simulation.unreliable import UnreliableStore
from tests.simulation.virtual_time import VirtualLoop, context_of
from tests.simulation.weather import Fault, Weather

_START = 20_000 * DAY - 5 * SECOND  # Each run crosses midnight, where the index and the journal change partitions.
_MINUTE, _HOUR = 60, 3600
_CLOCK_JUMPS = (4, 90, _HOUR, 7 * _HOUR)
_TWO_SWEEPS = 40
_TAKEOVER = 10 * SECOND
_CALLER = Actor("key:client")


class Instance:
    def __init__(self, cluster, number):
        random = cluster.random(f"instance {number}")
        half = micros(cluster.settings.clock_skew) // 2
        self._offset = random.choice((-half, half, random.randint(-half, half)))
        self._cluster = cluster
        self._context = context_of(self)
        self.clock_error = 0
        self.store = UnreliableStore(cluster.engine, cluster.info, cluster.weather, self)
        self.store.has_transactions = cluster.has_transactions
        self.service = Service(Runtime(self.store, cluster.settings, self._clock, random))
        poster = SimulatedPoster(cluster.receivers, cluster.weather, self.store)
        self.service.notifications.senders.poster.post = poster.post  # All namespaces share that one.
        self._context.run(self.service.start)

    def _clock(self):
        return self._cluster.clock() + self._offset + self.clock_error

    async def serve(self, call):
        """As in the server, a client that hangs up cancels its handler."""
        if self.store.dead:
            raise ConnectionRefusedError
        handler = self._context.run(self.service.runtime.tasks.spawn, self._handle(call), _CALLER)
        self._cluster.handlers[call] = self, handler
        try:
            return await asyncio.shield(handler)
        except asyncio.CancelledError:
            if self.store.dead and not asyncio.current_task().cancelling():
                raise ConnectionResetError from None
            handler.cancel()
            raise

    async def _handle(self, call):
        try:
            status, reply = await call.operation.direct(self.service.of(call.namespace))
        except Problem as problem:
            status, reply = problem.status, {"code": problem.code, **problem.members}
        except Exception:
            status, reply = 500, traceback.format_exc()
        if self.store.dead:
            raise asyncio.CancelledError
        return status, msgspec.json.decode(msgspec.json.encode(reply))

    def announce(self, subject, stamp):
        """A row that a fast clock has stamped passes the error on to its later writes."""
        history = self._cluster.history
        self._cluster.entries.append((stamp, subject))
        if self.clock_error or stamp > self._cluster.clock() + history.skew:
            history.mistimed.add(subject)

    def freeze(self, seconds):
        self._cluster.freeze(self, seconds)

    def die(self):
        self._cluster.replace(self)


class SimulatedCluster(Stage):
    def __init__(self, seed, plot):
        self._loop = asyncio.get_running_loop()
        super().__init__(seed, self.clock, skew=0)
        self._plot = plot
        self.namespaces, self.has_transactions = plot.namespaces, plot.has_transactions
        random = self._random = self.random("cluster")
        settle_time, clock_skew = random.choice(((5, 1), (2, 1), (1, 0.4)))
        sweep_interval = 5 if Upset.LOST_KEYS in plot.upsets else random.choice((5, 30))
        self.settings = Settings(
            settle_time=settle_time,
            clock_skew=clock_skew,
            sweep_interval=sweep_interval,
            partition_size=0.0003 if plot.has_small_partitions else 48,
            api_keys="admin:simulated-root-key",
        )
        # Stamps may run a few microseconds ahead of any clock.
        self.history.skew = self.history.clock_error = micros(clock_skew) // 2 + 1000
        self.weather = Weather(self.random("weather"), settle_time, clock_skew)
        self.engine = AuditedEngine(self.clock, self.history)
        self.info = self.engine.set_up(TABLES, 1, shards=random.randint(1, 3))
        self.handlers = {}
        self.entries = []
        self._leads = []
        self._fast_since = math.inf
        self._inspection = Weather(self.random("inspection"), settle_time, clock_skew)
        self._instances = [Instance(self, number) for number in range(random.randint(2, 3))]
        self._started = len(self._instances)
        self._recoveries = []

    def clock(self):
        return _START + micros(self._loop.time())

    @property
    def store(self):
        return UnreliableStore(self.engine, self.info, self._inspection, None)

    async def make_namespaces(self):
        known = self._instances[0].service.namespaces
        for name in self.namespaces:
            if name != DEFAULT:
                await known.put(name, lambda *_, name=name: Namespace(name=name), ANY_VERSION)

    async def send(self, call, random):
        return await random.choice(self._instances).serve(call)

    def may_have_lost_reply(self, call):
        instance, handler = self.handlers[call]
        return instance.store.dead or (not call.status and handler.done() and not handler.cancelled())

    def ambush(self, subject, window):
        self.weather.ambushes[subject] = window

    @asynccontextmanager
    async def dying_after_commit(self, subject):
        self.weather.fatal_commit = subject
        yield
        await asyncio.gather(*self._recoveries)

    def commits_of(self, subject):
        return self.engine.commits.get(subject, [])

    async def pass_time(self, seconds):
        self._skip(seconds)
        await asyncio.sleep(_TAKEOVER / SECOND)

    async def trouble(self):
        self.weather.turn()
        upsets = [upset for upset in self._plot.upsets for _ in range(self._random.randint(1, 2))]
        self._random.shuffle(upsets)
        between = self._plot.seconds / (len(upsets) + 1)
        for upset in upsets:
            await asyncio.sleep(between * self._random.uniform(0.5, 1.5))
            self._cause(upset)
        await asyncio.sleep(between)
        self.weather.clear()

    def _cause(self, upset):
        random, met = self._random, self.weather.met
        victim = random.choice(self._instances)
        match upset:
            case Upset.FREEZE:
                self.freeze(victim, random.uniform(1, 12))
            case Upset.WRONG_CLOCK:
                self._set_clock(victim, random.choice(_CLOCK_JUMPS) * random.choice((1, 1, -1)), random.uniform(1, 12))
            case Upset.LOST_KEYS:
                met[Fault.KEY_LOST] += self.engine.lose_keys(random)
                met[Fault.KEY_HIDDEN] += self.engine.hide_keys(random)
            case Upset.RETURNING_KEYS:
                met[Fault.KEY_CAME_BACK] += self.engine.bring_keys_back(random)
            case Upset.HOURS_PASS:
                if random.random() < 0.5:  # It wakes after the others have had time to sweep.
                    self.freeze(victim, random.uniform(4, 12))
                met[Fault.HOURS_SKIPPED] += 1
                # A fast follower may be frozen early in its leap. When it wakes, its position is no longer ahead.
                if any(each.clock_error > 0 and self._loop.is_frozen(each) for each in self._instances):
                    self._excuse(self._fast_since, self.clock() + self.history.skew)
                self._skip(random.choice((35 * _MINUTE, 35 * _MINUTE, 2 * _HOUR)))

    def freeze(self, instance, seconds):
        if self._loop.freeze(instance):
            self.weather.met[Fault.FROZEN] += 1
            self._recover(seconds, lambda: self._loop.thaw(instance))

    def _set_clock(self, instance, error, seconds):
        if not instance.clock_error:
            self.weather.met[Fault.CLOCK_JUMPED_AHEAD if error > 0 else Fault.CLOCK_JUMPED_BACK] += 1
            instance.clock_error = micros(error)
            if error > 0:
                self._fast_since = min(self._fast_since, self.clock())
            self.history.clock_error = max(self.history.clock_error, self.history.skew + abs(micros(error)))
            self._recover(seconds, partial(self._put_right, instance, self.clock()))

    def _put_right(self, instance, since):
        if instance.clock_error > 0:
            self._leads.append((since, self.clock(), instance.clock_error))
        instance.clock_error = 0

    def _excuse_unnoticed_leads(self):
        """A fast follower passes entries that are yet to be written.

        The next one goes back for them, but only if the checkpoint is still in the future when it takes over.
        """
        for since, until, lead in self._leads:
            if since + lead < self.clock() + _TAKEOVER:
                self._excuse(since, until + lead)
        self._leads.clear()
        self._fast_since = math.inf

    def _excuse(self, since, until):
        first = since - micros(self.settings.settle_time)
        self.history.mistimed.update(subject for stamp, subject in self.entries if first <= stamp <= until)

    def _skip(self, seconds):
        """It ends a little before a whole minute, when schedules tick and the journal changes partitions."""
        self._loop.skip(seconds + (57 - self.clock() / SECOND - seconds) % _MINUTE)

    def _recover(self, seconds, recovery):
        """Time that is skipped doesn't count."""

        async def wait():
            for _ in range(math.ceil(2 * seconds)):
                await asyncio.sleep(0.5)
            recovery()

        self._recoveries.append(self._loop.create_task(wait(), context=Context()))

    def replace(self, dead):
        async def restart():
            await dead.service.runtime.tasks.finish(0)
            await asyncio.sleep(self._random.uniform(0, 1))
            self._instances[self._instances.index(dead)] = Instance(self, self._started)
            self._started += 1

        self._recoveries.append(self._loop.create_task(restart(), context=Context()))

    async def calm(self):
        self.weather.ambushes.clear()
        await asyncio.gather(*self._recoveries)
        self._excuse_unnoticed_leads()
        await asyncio.sleep(max(0, self.weather.lasts_until - self._loop.time()) + self.settings.settle_time + 2)
        if self.history.keys_lost:
            await asyncio.sleep(_TWO_SWEEPS)
        self.history.steady_since = self.clock()

    async def interval(self):
        if self.act == self._plot.acts:
            return False
        self.weather.met[Fault.DAYS_SKIPPED] += 1
        self._skip(self._random.choice((25, 49, 6 * 24)) * _HOUR)
        return True

    async def outwait_wrong_clocks(self):
        if self.history.had_wrong_clock:
            self._skip(self.history.clock_error / SECOND)

    async def stop(self):
        for instance in self._instances:
            await instance.service.runtime.tasks.finish(0)

    def close(self):
        self.engine.close()


def simulate(seed):
    """The outcome of one run. Its figures count the faults too."""
    plot = plot_of(seed)

    async def start():
        return SimulatedCluster(seed, plot)

    with capture_logs() as lines, asyncio.Runner(loop_factory=VirtualLoop) as runner:
        cluster = runner.run(start())
        with closing(cluster), closing(runner):
            runner.run(cluster.make_namespaces())
            outcome = runner.run(play(cluster, plot.features))
            runner.run(cluster.stop())
            outcome.figures.update(cluster.weather.met)
            outcome.figures.update(cluster.engine.figures)
            outcome.violations += cluster.engine.violations
            outcome.violations += [Violation(NO_CRASH, str(line)) for line in lines if line["log_level"] == "error"]
    return outcome
