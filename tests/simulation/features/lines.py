"""Requests that wait in line for a few entities, leave it, replace its holder, or try to get past it."""

import asyncio
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, field

from activity_service.tracking.api.shapes import Request
from tests.simulation.features.tracking import index, operations
from tests.simulation.features.tracking.sightings import COMPLETE, SECOND
from tests.simulation.history import Call, Violation
from tests.simulation.stage import Feature, Operation, exchange, new_uuid, shown
from tests.simulation.weather import Window

ONE_HOLDER = "a line has one holder"
IN_ORDER = "turns come in the order of arrival"
NO_JUMPING = "a plain POST does not pass the line"
REPLACE_GOES_FIRST = "a POST that replaces the holder does not wait"
LINE_MOVES = "the next request gets its turn within 15 s"

_ENTITIES = ("lathe", "press")
_USERS = 7
_TURN_WITHIN = 15 * SECOND
_CANCELED = {"state": 2, "outcome": "canceled"}


@dataclass(frozen=True)
class Arrive(Operation):
    uuid: str
    entity: str
    on_conflict: str | None
    timeout: float | None = None
    writes = True

    @property
    def body(self):
        data = {"entity": {"name": self.entity}}
        return {"uuid": self.uuid, "exclusive": "entity.name", "data": data, "ttl": 0, "timeout": self.timeout}

    async def direct(self, service):
        options = {"replace_holder": self.on_conflict == "replace", "wait": self.on_conflict == "wait"}
        record, made = await service.tracker.create(Request().read(self.body), **options)
        return 201 if made else 200, shown(service, record)

    async def over_http(self, session):
        parameters = {"on_conflict": self.on_conflict} if self.on_conflict else {}
        return await exchange(session, "POST", "/v1/requests", json=self.body, params=parameters)


class Glance(operations.Read):
    """It does not move the line, as an arrival or an update may."""


class Proceed(operations.Update):
    pass


class Withdraw(operations.Delete):
    pass


@dataclass(eq=False)
class Visit:
    """What the calls showed of one request."""

    post: Call
    known_since: float = math.inf
    held_by: float = math.inf
    """It had got its turn by then."""
    ended_by: float = math.inf
    blocked: list[Call] = field(default_factory=list)
    blocked_until: float = -math.inf
    held_until: float = -math.inf

    def learn(self, call):
        if call.status in (204, 404) and self.known_since < call.began:
            self.ended_by = min(self.ended_by, call.ended)
        elif call.status in (200, 201):
            self._see(call, call.reply)

    def _see(self, call, record):
        self.known_since = min(self.known_since, call.ended)
        if record["state"] == COMPLETE:
            self.ended_by = min(self.ended_by, call.ended)
        elif record["status"] == "blocked":
            self.blocked.append(call)
            self.blocked_until = max(self.blocked_until, call.began)
        else:
            self.held_until = max(self.held_until, call.began)
        if record["status"] in ("waiting", "running", "succeeded"):
            self.held_by = min(self.held_by, call.ended)

    def may_have_held(self, since, until):
        return self.post.began < until and self.ended_by > since and self.blocked_until < until


class Lines(Feature):
    def __init__(self, stage):
        super().__init__(stage)
        self._open = {}
        """The requests that are not known to have ended."""

    def actors(self):
        return [self._use(self.stage.random(f"machinist {number}")) for number in range(_USERS)]

    async def _use(self, random):
        """Whoever has just left may come straight back, while the entity is being handed over."""
        entity = random.choice(_ENTITIES)
        while self.stage.playing:
            on_conflict = random.choices(("wait", None, "replace"), (12, 7, 2))[0]
            arrival = Arrive(new_uuid(random), entity, on_conflict, random.choice((None, None, None, 2)))
            if random.random() < 0.015:
                self.stage.ambush(arrival.uuid, random.choice((Window.LOCK_TAKEN, Window.BEFORE_THE_COMMIT)))
            call = await self._call(arrival)
            while self.stage.playing and not (call.acknowledged or call.refused):
                await asyncio.sleep(0.2)
                call = await self._call(arrival)
            if call.acknowledged:
                await self._stay(arrival.uuid, call, random)
            else:
                await asyncio.sleep(random.uniform(0, 0.5))

    async def _stay(self, uuid, call, random):
        """What is in line when the act ends stays there, for the last look."""
        while self.stage.playing and uuid in self._open and not _has_turn(call) and random.random() > 0.04:
            await asyncio.sleep(random.uniform(0.1, 0.5))
            call = await self._call(Proceed(uuid, {"state": 1}) if random.random() < 0.1 else Glance(uuid))
        if _has_turn(call):
            await asyncio.sleep(random.uniform(0, 0.6))
            await self._call(Glance(uuid))
        endings = [Withdraw(uuid), Proceed(uuid, _CANCELED), *[Proceed(uuid, {"state": 2})] * 3 * _has_turn(call)]
        while self.stage.playing and uuid in self._open:
            if not (await self._call(random.choice(endings))).acknowledged:
                await asyncio.sleep(0.2)
                await self._call(Glance(uuid))

    async def _call(self, operation):
        if isinstance(operation, Arrive):
            self._open[operation.uuid] = None
        call = await self.stage.call(operation, 3)
        if call.status in (204, 404) or (call.acknowledged and call.reply["state"] == COMPLETE):
            self._open.pop(operation.uuid, None)
        return call

    async def last_look(self):
        """Each line is served to its end. Then two more are, though the instance that frees the entity dies."""
        await self._serve_all()
        random = self.stage.random("last line")
        for entity, plain_posts in (("kiln", 0), ("forge", 4)):
            holder, *waiters = (new_uuid(random) for _ in range(3))
            for uuid in (holder, *waiters):
                await self._call(Arrive(uuid, entity, "wait"))
            async with self.stage.dying_after_commit(holder):
                await self._call(Proceed(holder, {"state": 2}))
                for _ in range(plain_posts):
                    await self._call(Arrive(new_uuid(random), entity, None))
                await self._serve_all()

    async def _serve_all(self):
        moved = self.stage.now()
        while self._open and self.stage.now() < moved + _TURN_WITHIN + 3 * SECOND:
            for call in await asyncio.gather(*(self._call(Glance(uuid)) for uuid in self._open)):
                if _has_turn(call):
                    moved = (await self._call(Proceed(call.operation.uuid, {"state": 2}))).ended
            await asyncio.sleep(0.5)

    def check_tables(self, dump):
        return index.check(dump, self.stage.history)

    def check_history(self, history):
        for visits in _visits_by_entity(history).values():
            self.figures["turns after a wait"] += sum(bool(each.blocked) and each.held_by < math.inf for each in visits)
            for one, other in itertools.permutations(visits, 2):
                yield from _check_pair(one, other, history)
            for visit in visits:
                yield from _check_progress(visit, visits, history)
        for call in history.of(Arrive):
            waits = call.acknowledged and call.operation.on_conflict == "replace" and call.reply["status"] == "blocked"
            if waits and not history.may_lack_keys(call.operation.uuid, call.began, call.ended):
                yield Violation(REPLACE_GOES_FIRST, str(call))


def _has_turn(call):
    return call.status in (200, 201) and call.reply["status"] in ("waiting", "running")


def _visits_by_entity(history):
    visits, by_entity = {}, defaultdict(list)
    for call in history.of(Arrive, Glance, Proceed, Withdraw):
        visits.setdefault(call.operation.uuid, Visit(call)).learn(call)
    for visit in visits.values():
        if visit.known_since < math.inf:
            by_entity[visit.post.operation.entity].append(visit)
    return by_entity


def _check_pair(one, other, history):
    if one.held_by < other.held_by < one.held_until and one.held_by < other.held_until:
        yield Violation(ONE_HOLDER, f"{one.post} and {other.post} both held at {other.held_by}")
    passed = one.known_since < other.post.began and other.held_by < one.blocked_until
    way = other.post.operation.on_conflict
    if passed and way != "replace" and not history.may_lack_keys(one.post.operation.uuid, 0, other.held_by):
        yield Violation(IN_ORDER if way else NO_JUMPING, f"{other.post} passed {one.post} by {other.held_by}")


def _check_progress(visit, visits, history):
    for call in visit.blocked:
        since = call.began - _TURN_WITHIN
        if since > max(visit.known_since, history.steady_since) and not any(
            other.may_have_held(since, call.began) for other in visits if other is not visit
        ):
            yield Violation(LINE_MOVES, f"{call} shows it blocked, and nobody has held its entity since {since}")
            return


FEATURE = Lines
