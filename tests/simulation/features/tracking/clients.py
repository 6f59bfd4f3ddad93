"""Clients that crowd onto a few requests and entities.

Each POST has an `origin` and each update a mark of its own, so a record shows which writes it is made of.
"""

import asyncio
import itertools

from activity_service.times import DAY, SECOND, format_time
from tests.simulation.features.tracking.operations import Create, Delete, Page, Read, Update
from tests.simulation.features.tracking.sightings import moment
from tests.simulation.stage import new_uuid
from tests.simulation.weather import Window

_WRITERS, _READERS = 5, 2
_HOT = 5
_ENTITIES = ("ash", "birch", "cedar")
_TAGS = ("backup", "shrink", "vacuum")
_COLOURS = ("red", "green")
_SIZES = (2, 9, 10, 31)
_TASKS = ("t1", "t2", "t3")
_SMALL_PAGES = 5


class Clients:
    def __init__(self, stage):
        self._stage = stage
        self._numbers = itertools.count(1)
        self._uuids = []
        self._set_apart = []
        """Requests that the crowd leaves alone."""
        self._earlier_acts = 0
        self._versions = {}
        self._in_flight = {}

    def actors(self):
        self._earlier_acts = len(self._uuids)
        writers = (self._act(f"writer {number}", self._write) for number in range(_WRITERS))
        readers = (self._act(f"reader {number}", self._look) for number in range(_READERS))
        stragglers = map(self._straggle, (Window.BEFORE_THE_ENTRY, Window.BEFORE_THE_COMMIT))
        return [*writers, *readers, *stragglers, self._waver(), self._duel()]

    async def last_look(self):
        uuids = self._uuids + self._set_apart
        for start in range(0, len(uuids), 16):
            await asyncio.gather(*(self._stage.call(Read(uuid)) for uuid in uuids[start : start + 16]))
        everything = [(), (("size[gte]", "0"),), _any_of("entity.name", _ENTITIES), _any_of("colour", _COLOURS)]
        for query in (*everything, _any_of("task_id", _TASKS)):
            await self._list(query, 20)

    async def _waver(self):
        """One request lives long and goes back and forth, so its keys are written again while repair judges them."""
        random = self._stage.random("tracking waverer")
        create, colours = self._create_apart(random, _ENTITIES[0]), itertools.cycle(_COLOURS)
        while self._stage.playing and not (await self._stage.call(create, 1)).acknowledged:
            await asyncio.sleep(0.1)
        version = None
        while self._stage.playing:
            patch = {"marks": {str(next(self._numbers)): True}, "colour": next(colours)}
            call = await self._stage.call(Update(create.uuid, {"data": patch}, random.choice((version, None))), 1)
            version = call.reply["version"] if call.acknowledged else None
            await asyncio.sleep(random.uniform(0, self._stage.rest))

    async def _straggle(self, window):
        """Updates that stall until the followers have passed them.

        No other write overtakes them, and they add no key for which a query would fence them. The last comes after
        the storm, in which few instances live that long.
        """
        random, playing = self._stage.random(f"tracking straggler {window.name}"), True
        while playing:
            await asyncio.sleep(random.uniform(1, 3))
            playing = self._stage.playing
            create = self._create_apart(random, _ENTITIES[0])
            if (await self._stage.call(create, 1)).acknowledged:
                self._stage.ambush(create.uuid, window)
                await self._stage.call(Update(create.uuid, {"data": {"marks": {str(next(self._numbers)): True}}}), 0.5)

    async def _duel(self):
        """A create stalls with its entity's lock, while rivals come for the same entity."""
        random = self._stage.random("tracking duellist")
        async with asyncio.TaskGroup() as calls:
            while self._stage.playing:
                entity = f"elm{next(self._numbers)}"
                creates = [self._create_apart(random, entity, exclusive="entity.name") for _ in range(3)]
                self._stage.ambush(creates[0].uuid, Window.LOCK_TAKEN)
                for create in creates:
                    calls.create_task(self._stage.call(create, 7))
                    await asyncio.sleep(random.uniform(0.2, 0.6))
                await asyncio.sleep(random.uniform(1, 3))

    def _create_apart(self, random, entity, **fields):
        data = {"origin": next(self._numbers), "indices": ["colour"], "entity": {"name": entity}}
        self._set_apart.append(new_uuid(random))
        return Create(self._set_apart[-1], {"data": data, **fields})

    async def _act(self, name, step):
        random = self._stage.random(f"tracking {name}")
        while self._stage.playing:
            await step(random)
            await asyncio.sleep(random.uniform(0, self._stage.rest * random.choice((0.05, 1))))

    async def _write(self, random):
        choose = random.choices((self._create, self._update, self._delete), (10, 28, 2))[0]
        operation = choose(random) if self._uuids else self._create(random)
        call = await self._call(operation, random)
        # If a repeated POST makes the request anew, only the service's own `created` tells it from the first.
        repeatable = isinstance(operation, Create) and "created" not in operation.body and not call.refused
        if repeatable and random.random() < (0.1 if call.acknowledged else 0.6):
            await self._call(operation, random)
        if call.acknowledged and call.reply and random.random() < 0.15:
            await self._list(_query_for(call.reply, random), 4)

    async def _look(self, random):
        if self._uuids and random.random() < 0.5:
            await self._call(Read(self._hot(random)), random)
        else:
            await self._list(self._query(random), random.randint(1, 4))

    async def _call(self, operation, random):
        patience = random.uniform(0, 0.06) if random.random() < 0.06 else random.choice((1, 30))
        call = await self._stage.call(operation, patience)
        if call.acknowledged and call.reply:
            self._versions[operation.uuid] = call.reply["version"]
            self._in_flight[operation.uuid] = None
        if call.status in (204, 404) or (isinstance(call.reply, dict) and call.reply.get("outcome")):
            self._in_flight.pop(operation.uuid, None)
        return call

    async def _list(self, query, limit):
        """A page that fails is asked for again. Pages grow after the first few, so that a long listing ends."""
        listing, cursor = next(self._numbers), None
        for number in range(30):
            size = min(1000, limit * 3 ** max(0, number - _SMALL_PAGES))
            call = await self._stage.call(Page(listing, query, size, cursor))
            if not call.acknowledged:
                await asyncio.sleep(0.1)
            elif not (cursor := call.reply["next_cursor"]):
                return

    def _hot(self, random):
        """Mostly a request that was in flight when last seen, and otherwise any recent uuid."""
        if self._in_flight and random.random() < 0.75:
            return random.choice(list(self._in_flight)[-_HOT:])
        return random.choice(self._uuids[-_HOT:])

    def _create(self, random):
        # A uuid that has been gone for days starts again at version 1, so only this act's are used again.
        recent = self._uuids[self._earlier_acts :][-2 * _HOT :]
        if recent and random.random() < 0.35:
            uuid = random.choice(recent)
        else:
            uuid = new_uuid(random)
            self._uuids.append(uuid)
        data = {
            "origin": next(self._numbers),
            "indices": ["entity.name,tags,state", "colour", *(["size"] if random.random() < 0.3 else [])],
            "entity": {"name": random.choice(_ENTITIES)},
            **_indexed_values(random),
        }
        body = _with_task(data) | _some(
            random,
            exclusive=(0.5, "entity.name"),
            timeout=(0.3, round(random.uniform(0.05, random.choice((4, 4, 4, 7200))), 3)),
            ttl=(0.35, random.choice((0, 1, 1, 3, 1800, 86400))),
            state=(0.1, random.choice((1, 2))),
            # Earlier days have partitions of their own, and equal times make a cursor rely on the uuid.
            created=(0.15, format_time((self._stage.now() // DAY - random.randint(1, 6)) * DAY)),
        )
        return Create(uuid, body, replace="exclusive" in body and random.random() < 0.4)

    def _update(self, random):
        uuid = self._hot(random)
        data = {"marks": {str(next(self._numbers)): True}}
        if random.random() < 0.35:
            data |= [random.choice(list(_indexed_values(random).items()))]
        data |= _some(random, indices=(0.05, ["size"]))
        state = random.choice((0, 1, 1, 1, 2, 2))
        body = _with_task(data) | _some(random, state=(0.5, state), timeout=(0.06, round(random.uniform(0.05, 4), 3)))
        return Update(uuid, body, self._if_match(uuid, random))

    def _delete(self, random):
        uuid = self._hot(random)
        return Delete(uuid, self._if_match(uuid, random))

    def _if_match(self, uuid, random):
        return self._versions.get(uuid) if random.random() < 0.25 else None

    def _query(self, random):
        entity = _any_of("entity.name", random.sample(_ENTITIES, random.randint(1, 2)))
        properties = random.choice(
            (
                (),
                entity,
                entity + _any_of("tags", random.sample(_TAGS, 2)),
                _any_of("colour", random.sample(_COLOURS, random.randint(1, 2))),
                (("size[gte]", str(random.choice(_SIZES))),),
                _any_of("task_id", random.sample(_TASKS, random.randint(1, 2))),
            )
        )
        states = random.choice(
            ((), (), (("in_flight", "true"),), (("in_flight", "false"),), (("state", str(random.randint(0, 2))),))
        )
        recent = (("created_after", format_time(self._stage.now() - 3 * SECOND)),)
        return properties + states + (recent if random.random() < 0.7 else ())


def _query_for(record, random):
    """What a client would ask, to find what it has just written."""
    data = record["data"]
    entity = (("entity.name", data["entity"]["name"]),)
    task = (("task_id", record["task_id"]),)
    properties = random.choice((entity + _any_of("tags", data["tags"]), task, _any_of("colour", _COLOURS), ()))
    return (*properties, ("state", str(record["state"])), ("created_after", format_time(moment(record["created"]) - 1)))


def _indexed_values(random):
    return {
        "tags": random.sample(_TAGS, random.randint(0, 2)),
        "colour": random.choice((*_COLOURS, *_COLOURS, None)),
        "size": random.choice(_SIZES),
        "task": random.choice(_TASKS),
    }


def _with_task(data):
    return {"data": data} | ({"task_id": data["task"]} if "task" in data else {})


def _some(random, **fields):
    return {name: value for name, (chance, value) in fields.items() if random.random() < chance}


def _any_of(name, values):
    return tuple((name, value) for value in values)
