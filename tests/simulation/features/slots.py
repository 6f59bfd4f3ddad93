"""Requests that share the slots of a few racks. Some first wait for an entity, and some leave or time out in line."""

import asyncio
from collections import Counter, defaultdict

from activity_service.tracking.api.shapes import Request
from tests.simulation.features.tracking import index, operations
from tests.simulation.features.tracking.sightings import COMPLETE, SECOND
from tests.simulation.history import Violation
from tests.simulation.stage import Feature, exchange, new_uuid, shown
from tests.simulation.tracks import CONCURRENCY, ENTITY, Track
from tests.simulation.weather import Window

WITHIN_THE_SLOTS = "no more requests hold slots than there are"
SLOTS_IN_ORDER = "slots go in the order of arrival"
NO_SLOT_IDLE = "no slot stays empty for 15 s while a request waits for it"
NO_DEADLOCK = "whatever waits for entities, slots and groups gets them in the end"

WITHIN = 15 * SECOND
SUCCEEDED, FAILED, CANCELED = ({"state": 2, "outcome": each} for each in ("succeeded", "failed", "canceled"))
_MOST_IN_FLIGHT = 9
_TWO_SWEEPS = 70


class Enter(operations.Create):
    """It waits for its entity."""

    async def direct(self, service):
        record, made = await service.tracker.create(Request().read({"uuid": self.uuid, **self.body}), wait=True)
        return 201 if made else 200, shown(service, record)

    async def over_http(self, session):
        body, parameters = {"uuid": self.uuid, **self.body}, {"on_conflict": "wait"} if "exclusive" in self.body else {}
        return await exchange(session, "POST", "/v1/requests", json=body, params=parameters)


class Peek(operations.Read):
    """It moves no line."""


class Change(operations.Update):
    pass


class Remove(operations.Delete):
    pass


class Slots(Feature):
    """A rack's name ends in the number of its slots."""

    hall = "east"

    def __init__(self, stage):
        super().__init__(stage)
        self.tracks = {}
        self.open = {}
        """The requests that are not known to have ended, and whether each is known to be stored."""
        self._clocks_right_since = 0

    def actors(self):
        return [self._play()]

    async def _play(self):
        async with asyncio.TaskGroup() as self.tasks:
            for uuid in self.open:
                self.tasks.create_task(self._tend(uuid))
            await asyncio.gather(*(self.lead(self.stage.random(f"{self.hall} {number}")) for number in range(2)))

    async def lead(self, random):
        while self.stage.playing:
            if sum(self.open.values()) < _MOST_IN_FLIGHT:
                uuid = new_uuid(random)
                if random.random() < 0.03:
                    self.stage.ambush(uuid, random.choice((Window.LOCK_TAKEN, Window.BEFORE_THE_COMMIT)))
                await self.enter(uuid, self.needs(random, rack=random.choice((1, 2, 2))))
            await asyncio.sleep(random.uniform(0, 0.4))

    def needs(self, random, rack):
        body = {"data": {}, "ttl": random.choice((0, 0, 1)), "timeout": random.choice((*[None] * 7, 2))}
        if rack:
            body |= {"data": {"rack": f"{self.hall}{rack}"}, "concurrency": {"per": "rack", "max": rack}}
        if random.random() < 0.3:
            body["data"]["entity"] = {"name": f"{self.hall} switch {random.randrange(2)}"}
            body["exclusive"] = "entity.name"
        return body

    async def enter(self, uuid, body):
        call = await self.stage.call(Enter(uuid, body), 3)
        self.tracks[uuid] = Track(call)
        if not call.refused:
            self.open[uuid] = False
            self._note(call)
            if self.stage.playing:
                self.tasks.create_task(self._tend(uuid))
        return call

    async def call(self, operation):
        self._note(call := await self.stage.call(operation, 3))
        return call

    def _note(self, call):
        uuid = call.operation.uuid
        self.tracks[uuid].learn(call)
        is_gone = call.status == 404 and (self.open.get(uuid) or not self.stage.playing)
        if is_gone or call.status == 204 or (call.acknowledged and call.reply["state"] == COMPLETE):
            self.open.pop(uuid, None)
        elif call.acknowledged and uuid in self.open:
            self.open[uuid] = True

    async def _tend(self, uuid):
        """A POST that had no answer may yet be stored. Workers do most of the queued ones."""
        random, chance = self.stage.random(uuid), 0.1 if "queue" in self.tracks[uuid].body else 0.7
        while self.stage.playing and uuid in self.open:
            await asyncio.sleep(random.uniform(0.1, 0.7) if self.open[uuid] else 2)
            if not self.stage.playing:
                return
            if _has_turn(call := await self.call(Peek(uuid))) and random.random() < chance:
                ending = random.choice((SUCCEEDED, SUCCEEDED, FAILED, FAILED, {"state": 1}, None))
                await self.call(Change(uuid, ending) if ending else Remove(uuid))
            elif call.acknowledged and random.random() < 0.05:
                await self.call(random.choice((Change(uuid, CANCELED), Remove(uuid), Change(uuid, {"state": 1}))))

    async def last_look(self):
        """All are served. Then one more line is, though the instance that frees its slot dies."""
        await self.outwait_wrong_clocks()
        await self.serve_all()
        random = self.stage.random("last rack")
        holder, leaver, *waiters = (new_uuid(random) for _ in range(4))
        for uuid in (holder, leaver, *waiters):
            await self.enter(uuid, {"data": {"rack": "last1"}, "concurrency": {"per": "rack", "max": 1}})
        await self.call(Change(leaver, CANCELED))
        await asyncio.sleep(1)
        async with self.stage.dying_after_commit(holder):
            await self.call(Change(holder, SUCCEEDED))
            await self.serve_all()

    async def outwait_wrong_clocks(self):
        """What the journal's reader passed over meanwhile is left to the sweep."""
        if self.stage.history.had_wrong_clock:
            await self.stage.outwait_wrong_clocks()
            await asyncio.sleep(_TWO_SWEEPS)
            self._clocks_right_since = self.stage.now()

    async def serve_all(self, ending=SUCCEEDED):
        moved = self.stage.now()
        while self.open and self.stage.now() < moved + WITHIN + 3 * SECOND:
            for call in await asyncio.gather(*(self.call(Peek(uuid)) for uuid in self.open)):
                if _has_turn(call) and (await self.call(Change(call.operation.uuid, ending))).acknowledged:
                    moved = self.stage.now()
            await asyncio.sleep(0.1 if self.stage.now() < moved + SECOND else 0.5)

    @property
    def steady_since(self):
        return max(self.stage.history.steady_since, self._clocks_right_since)

    def check_tables(self, dump):
        yield from index.check(dump, self.stage.history)
        holding, waiting = Counter(), {}
        for uuid, record in dump.requests().items():
            if uuid in self.tracks and "concurrency" in record and record.get("state") != COMPLETE:
                blocked_by = index.blocked_by(record)
                holding[record["data"]["rack"]] += blocked_by not in (ENTITY, CONCURRENCY)
                if blocked_by == CONCURRENCY:
                    waiting[record["data"]["rack"]] = uuid
        for rack, uuid in waiting.items():
            if holding[rack] < int(rack[-1]):
                yield Violation(NO_SLOT_IDLE, f"{uuid} waits for {rack}, which {holding[rack]} hold")

    def check_history(self, history):
        racks = defaultdict(list)
        for uuid, track in self.tracks.items():
            if (commits := self.stage.commits_of(uuid)) is not None:
                track.learn_commits(commits, self.stage.now())
            if "concurrency" in track.body:
                racks[track.body["data"]["rack"]].append(track)
        for rack, tracks in racks.items():
            yield from self.check_line(CONCURRENCY, tracks, lambda *_, rack=rack: [int(rack[-1])])
        yield from (Violation(NO_DEADLOCK, f"{self.tracks[uuid]} never got its turn") for uuid in self.open)

    def check_line(self, wait, tracks, limits):
        """`limits` gives those that may have been in force at some moment of a span."""
        held, waited = ({each: span(each, wait) for each in tracks} for span in (Track.held, Track.waited))
        for track in tracks:
            if any(sight.holds(wait) for sight in track.sights):
                self.figures[f"slots checked, by {wait}"] += 1
                yield from self._check_turn(wait, track, held, waited, limits)
            since, until = waited[track].until - WITHIN, waited[track].until
            if since > max(waited[track].since, self.steady_since):
                may_hold = [
                    each
                    for each in tracks
                    if (each.sights or each.may_be_unseen) and each.lacked_until(wait) < until and each.ended_by > since
                ]
                if len(may_hold) < min(limits(since, until)):
                    yield Violation(NO_SLOT_IDLE, f"{track} waited for its {wait} from {since} to {until}")

    def _check_turn(self, wait, track, held, waited, limits):
        """Several who get their slots together are told in any order, so those it passed must each have one kept."""
        time, history = held[track].since, self.stage.history
        holders = [each for each, span in held.items() if span.has(time)]
        if holders and len(holders) > max(limits(max(each.lacked_until(wait) for each in holders), time)):
            yield Violation(WITHIN_THE_SLOTS, f"by {wait} at {time}, the holders were {[h.uuid for h in holders]}")
        passed = [
            each.uuid
            for each, span in waited.items()
            if span.since < track.post.began and span.has(time) and not history.may_lack_keys(each.uuid, 0, time)
        ]
        if passed and len(passed) + len({track, *holders}) > max(limits(track.post.began, time)):
            yield Violation(SLOTS_IN_ORDER, f"by {wait} at {time}, {track} passed {passed}")


def _has_turn(call):
    return call.status == 200 and call.reply["status"] in ("waiting", "running")


FEATURE = Slots
