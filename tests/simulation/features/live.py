"""Watchers of values, requests and queries, on whichever instance. They reconnect when theirs dies."""

import asyncio
import itertools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

from activity_service.live.values import Value, show_value
from activity_service.runtime import Ending
from tests.simulation.features.tracking.operations import Create, Page, Read
from tests.simulation.history import Violation
from tests.simulation.stage import Feature, Operation, exchange, new_uuid
from tests.simulation.weather import LATE_ENTRY

NO_VERSION_BACK = "a watcher's versions never go back"
LAST_ARRIVES = "a watcher ends on what is stored"
SNAPSHOT_FIRST = "a snapshot comes first, and whole"

_NAMES = ("north", "south")
_QUERIES = ("in_flight=true", "colour=red&in_flight=true", "entity.name=ash&state=1")
_FOREVER = 100_000
_RECOVERY = 10


@dataclass(frozen=True)
class SetValue(Operation):
    name: str
    value: int
    ttl: int
    writes = True

    async def direct(self, service):
        value, made = await service.values.put(Value(name=self.name, value=self.value, ttl=self.ttl))
        return 201 if made else 200, show_value(value)

    async def over_http(self, session):
        return await exchange(session, "PUT", f"/v1/values/{self.name}", json={"value": self.value, "ttl": self.ttl})


@dataclass(frozen=True)
class GetValue(Operation):
    name: str

    async def direct(self, service):
        return 200, show_value(await service.values.read(self.name))

    async def over_http(self, session):
        return await exchange(session, "GET", f"/v1/values/{self.name}")


@dataclass(frozen=True)
class Watch(Operation):
    """It collects events until the client hangs up."""

    topic: str
    clock: Callable[[], int] = field(repr=False)
    events: list = field(default_factory=list, repr=False)
    streams = True

    async def direct(self, service):
        with Ending() as ending:
            async with service.hub.connect("events", ending) as connection:
                await connection.subscribe(self.topic)
                while not ending.reason:
                    for frame in await connection.outbox.take():
                        self._hear(frame)
        return 200, None

    async def over_http(self, session):
        async with session.get("/v1/events", params={"topic": self.topic}, timeout=None) as response:
            async for line in response.content:
                if line.startswith(b"data: "):
                    self._hear(line[6:])
            return response.status, None

    def _hear(self, text):
        self.events.append(json.loads(text) | {"heard": self.clock()})

    @property
    def synced(self):
        """When its snapshot ended, or 0."""
        return next((event["heard"] for event in self.events if event["type"] == "synced"), 0)

    def view(self):
        items = {}
        for event in self.events:
            if event["type"] in ("snapshot", "changed"):
                items[_id(event["item"])] = event["item"]
            elif event["type"] == "removed":
                items.pop(_id(event["item"]), None)
        return items


class Arrive(Create):
    pass


class Live(Feature):
    def __init__(self, stage):
        super().__init__(stage)
        self._numbers = itertools.count(1)
        self._watching = {}
        self._endings = []

    def actors(self):
        return [self._set(f"setter {number}") for number in range(2)] + [self._open_watchers(), self._arrive_late()]

    async def _set(self, name):
        random = self.stage.random(name)
        while self.stage.playing:
            ttl = random.choice((0, 0, 0, 1))
            await self.stage.call(SetValue(random.choice(_NAMES), next(self._numbers), ttl), 30)
            await asyncio.sleep(random.uniform(0, 3 * self.stage.rest))

    async def _arrive_late(self):
        """These requests never change, so a live list that misses their one entry stays wrong."""
        random = self.stage.random("latecomer")
        while self.stage.playing:
            await asyncio.sleep(random.uniform(1, 2))
            self.stage.ambush(uuid := new_uuid(random), LATE_ENTRY)
            await self.stage.call(Arrive(uuid, {"data": {}, "ttl": 0}), 30)

    async def _open_watchers(self):
        """They open all through the play, and stay to the end."""
        # A live list keeps the tail running, which would make up for a poller that hears nothing.
        has_lists = self.stage.random("live lists").random() < 0.7
        random = self.stage.random("watchers")
        self._watching[asyncio.create_task(self._watch(f"query:{_QUERIES[0]}"))] = None
        while self.stage.playing and len(self._watching) < 16:
            made = [call.operation.uuid for call in self.stage.history.calls[-100:] if type(call.operation) is Create]
            requests = [f"request:{uuid}" for uuid in made[-2:]]
            value, query = f"value:{random.choice(_NAMES)}", f"query:{random.choice(_QUERIES)}"
            topic = random.choice([value, query if has_lists else value, *requests])
            self._watching[asyncio.create_task(self._watch(topic))] = None
            await asyncio.sleep(random.uniform(0, 2.5))

    async def _watch(self, topic):
        while True:
            watch = self._watching[asyncio.current_task()] = Watch(topic, self.stage.now)
            await self.stage.call(watch, _FOREVER)
            await asyncio.sleep(0.5)

    async def last_look(self):
        """Watchers may miss what a wrong clock wrote, but they must hear of what is written once it is right again."""
        watches = list(self._watching.values())
        if self.stage.history.had_wrong_clock:
            await asyncio.sleep(_RECOVERY)
            for name in _NAMES:
                await self.stage.call(SetValue(name, next(self._numbers), 0))
            watches = [watch for watch in self._watching.values() if watch.topic.startswith("value:")]
        for watch in watches:
            for _ in range(10):  # Something may expire, or meet its deadline, between the two looks.
                stored, seen = await self._stored(watch.topic), _versions(watch.view().values())
                stored = {name: version for name, version in stored.items() if not self._may_miss(watch, name)}
                if stored == seen and watch.synced:
                    break
                await asyncio.sleep(1)
            self._endings.append((watch, stored, seen))
        for task in self._watching:
            task.cancel()
        await asyncio.wait(self._watching)

    def _may_miss(self, watch, uuid):
        """A snapshot is a query, and misses a request whose key is lost. Writing the key again makes no event."""
        lost = self.stage.history.keys_lost.get(uuid, math.inf)
        heard = any(_id(event["item"]) == uuid for event in watch.events if event.get("item"))
        return watch.topic.startswith("query:") and lost < watch.synced and not heard

    async def _stored(self, topic):
        kind, _, text = topic.partition(":")
        if kind == "query":
            call = await self.stage.call(Page(-next(self._numbers), tuple(parse_qsl(text)), 1000))
            return _versions(call.reply["items"])
        call = await self.stage.call(GetValue(text) if kind == "value" else Read(text))
        return _versions([call.reply] if call.acknowledged else [])

    def check_history(self, history):
        for watch, stored, seen in self._endings:
            self.figures["watchers checked"] += 1
            if stored != seen or not watch.synced:
                only_seen, only_stored = sorted(seen.items() - stored.items()), sorted(stored.items() - seen.items())
                yield Violation(LAST_ARRIVES, f"{watch} ends with {only_seen}, where the store has {only_stored}")
        for call in history.of(Watch):
            self.figures["events checked"] += len(call.operation.events)
            yield from _check_order(call)
            yield from _check_snapshot(call, history)


def _check_order(call):
    latest, synced = {}, False
    for event in call.operation.events:
        if (event["type"] in ("snapshot", "synced")) == synced:
            yield Violation(SNAPSHOT_FIRST, f"{call} has {event} out of place")
        synced |= event["type"] == "synced"
        if item := event.get("item"):
            least = latest.get(_id(item), 0) + (event["type"] != "removed")  # Expiry makes no new version.
            if item["version"] < least:
                yield Violation(NO_VERSION_BACK, f"{call} has {event} after version {latest[_id(item)]}")
            latest[_id(item)] = item["version"]


def _check_snapshot(call, history):
    """A value's snapshot is no older than a write that was acknowledged before the watcher came."""
    watch = call.operation
    earlier = [
        each.reply["version"]
        for each in history.of(SetValue)
        if each.acknowledged and each.ended < call.began and watch.topic == f"value:{each.operation.name}"
    ]
    for event in watch.events[:1]:
        if event["type"] == "snapshot" and event["item"]["version"] < max(earlier, default=0):
            yield Violation(SNAPSHOT_FIRST, f"{call} opens with {event}, though version {max(earlier)} was stored")


def _id(item):
    return item.get("uuid") or item["name"]


def _versions(items):
    return {_id(item): item["version"] for item in items}


FEATURE = Live
