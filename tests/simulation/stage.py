"""Where the actors play: the simulated cluster, or a real one. The plot and the checks are the same on both."""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass
from random import Random
from uuid import UUID

from activity_service.tables import TABLES
from activity_service.times import SECOND
from activity_service.tracking.api.shapes import show
from tests.simulation.history import DEFAULT, Call, Dump, History, Violation, stored_as

NO_CRASH = "no call or chore crashes"

_PATIENCE = 60
_REPAIR_TIME = 90 * SECOND
_BETWEEN_DUMPS = 3


class Operation(ABC):
    """One call to the API, as a frozen dataclass. Either way of making it gives the status and the JSON reply."""

    writes = False
    streams = False

    @abstractmethod
    async def direct(self, service):
        """`service` has the features of one namespace on one instance."""

    @abstractmethod
    async def over_http(self, session):
        """`session` is an aiohttp session whose base is one instance."""


async def exchange(session, method, path, **options):
    async with session.request(method, path, **options) as response:
        return response.status, await response.json(content_type=None)


def shown(service, record):
    return show(record, service.runtime.clock())


def new_uuid(random):
    return str(UUID(int=random.uuids.getrandbits(128), version=4))


class Feature(ABC):
    """One feature's actors and checks, made anew for each run and namespace. Its `stage` is a `Scene`."""

    def __init__(self, stage):
        self.stage = stage
        self.figures = Counter()
        """What the checks had to work on, so that a run that checks nothing can be told from one that passes."""

    @abstractmethod
    def actors(self):
        """Coroutines that make calls while `stage.playing`, for one act. Their randomness is `stage.random`'s."""

    async def last_look(self):
        """Calls that show where everything ended, once the faults are over."""
        return

    def check_history(self, history):
        """Yields violations."""
        return ()

    def check_tables(self, dump):
        """Yields what the followers should have put right. It is asked again until their time is up."""
        return ()


class Stage(ABC):
    rest = 0.4
    """The most seconds that an actor should wait between its calls."""
    receivers_url = "http://receivers.invalid"
    namespaces = (DEFAULT,)

    def __init__(self, seed, clock, skew):
        self.seed = seed
        self.history = History(skew)
        self.playing = True
        self.act = 1
        self.receivers = {}
        self._clock = clock
        self._last = 0
        self._luck = self.random("calls")

    @abstractmethod
    async def send(self, call, random):
        """Make the call on any instance. Raises `ConnectionError` if that one is dead, or dies."""

    @abstractmethod
    async def trouble(self):
        """Cause faults. The actors play until this returns."""

    @abstractmethod
    async def calm(self):
        """End the faults, and wait until all that they held back has landed."""

    @abstractmethod
    def may_have_lost_reply(self, call):
        """Whether its instance has died since, or can't know that the reply never arrived."""

    def ambush(self, subject, window):
        """Stall the next write of this record in this window, if the stage can."""
        return

    def dying_after_commit(self, subject):
        """Within this context, kill the instance that next commits this record, if the stage can."""
        return nullcontext()

    def commits_of(self, subject):
        """The time, version and record of each commit of this request. None if the stage can't see them."""
        return

    @abstractmethod
    async def pass_time(self, seconds):
        """Skip this much time, if the stage can, and give the followers a while to do what is due."""

    async def interval(self):
        """Let time pass after an act. False if that was the last."""
        return False

    async def outwait_wrong_clocks(self):
        """Wait until every time that a fast clock wrote has come."""
        return

    @property
    @abstractmethod
    def store(self):
        """The store, without faults."""

    def random(self, purpose):
        return Random(f"{self.seed}/{self.act}/{purpose}")

    def now(self):
        self._last = max(self._last + 1, self._clock())
        return self._last

    async def make(self, call, patience):
        self.history.calls.append(call)
        try:
            async with asyncio.timeout(patience):
                call.status, call.reply = await self.send(call, self._luck)
        except TimeoutError:
            call.reply = "hung up"
        except ConnectionError:
            call.reply = "cut off"
        call.ended = self.now()
        return call

    async def dump(self):
        began = self.now()
        rows = {table.name: [row async for row in self.store.walk_all(table, 1000)] for table in dumped_tables()}
        return Dump(rows, self.store.shards, began, self.now())


class Scene:
    """The stage as the features of one namespace see it: with their own calls and rows, and no others."""

    def __init__(self, stage, namespace):
        self.namespace = namespace
        self._stage = stage
        self._calls = []

    def __getattr__(self, name):
        return getattr(self._stage, name)

    @property
    def history(self):
        return self._stage.history.within(self.namespace, self._calls)

    def random(self, purpose):
        """An actor draws the same uuids in each namespace, but does other things with them."""
        random = self._stage.random(f"{self.namespace}/{purpose}")
        random.uuids = self._stage.random(purpose)
        return random

    async def call(self, operation, patience=_PATIENCE):
        """Make a call and record it. After `patience` seconds the client hangs up."""
        self._calls.append(call := Call(self.namespace, operation, self.now()))
        return await self._stage.make(call, patience)

    async def dump(self):
        return (await self._stage.dump()).within(self.namespace)

    def ambush(self, subject, window):
        self._stage.ambush(stored_as(self.namespace, subject), window)

    def dying_after_commit(self, subject):
        return self._stage.dying_after_commit(stored_as(self.namespace, subject))

    def commits_of(self, subject):
        return self._stage.commits_of(stored_as(self.namespace, subject))

    def listen(self, name, receiver):
        """Returns the URL for a webhook."""
        self.receivers[f"{self.namespace}.{name}"] = receiver
        return f"{self.receivers_url}/{self.namespace}.{name}"


def dumped_tables():
    """The journal is as long as the history, and no promise is about its rows."""
    return [table for table in TABLES if table.name != "journal"]


@dataclass
class Outcome:
    history: History
    violations: list[Violation]
    figures: Counter
    calmed: int
    """When the last actor stopped."""
    repaired: int


async def play(stage, feature_types):
    scenes = [Scene(stage, namespace) for namespace in stage.namespaces]
    features = [feature_type(scene) for feature_type in feature_types for scene in scenes]
    history = stage.history
    violations = await _act(stage, features)
    while await stage.interval():
        stage.act += 1
        violations += await _act(stage, features)
    history.repaired = stage.now()
    for feature in features:
        await feature.last_look()
    violations += _crashes(history)
    for feature in features:
        violations += _placed(feature, feature.check_history(feature.stage.history))
    figures = sum((feature.figures for feature in features), Counter())
    return Outcome(history, violations, figures, history.calmed, history.repaired)


async def _act(stage, features):
    stage.playing = True
    async with asyncio.TaskGroup() as cast:
        for feature in features:
            for actor in feature.actors():
                cast.create_task(actor)
        await stage.trouble()
        stage.playing = False
    stage.history.calmed = stage.now()
    await stage.calm()
    return await _left_unrepaired(stage, features)


async def _left_unrepaired(stage, features):
    give_up = stage.now() + _REPAIR_TIME
    while True:
        dump = await stage.dump()
        views, violations = {namespace: dump.within(namespace) for namespace in stage.namespaces}, []
        for feature in features:
            violations += _placed(feature, feature.check_tables(views[feature.stage.namespace]))
        if not violations or dump.ended > give_up:
            return violations
        await asyncio.sleep(_BETWEEN_DUMPS)


def _placed(feature, violations):
    return [Violation(rule, f"in {feature.stage.namespace}, {detail}") for rule, detail in violations]


def _crashes(history):
    failed = (call for call in history.calls if call.status >= 500 and call.status != 503)
    return [Violation(NO_CRASH, f"{call} {call.reply}") for call in failed]
