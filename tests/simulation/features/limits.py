"""Eager workers on two queues: one whose `max_running` is lowered, and one that has a rate."""

import asyncio
import math
from dataclasses import dataclass

from tests.simulation.features.failures import Take
from tests.simulation.features.queues import Report
from tests.simulation.features.tracking import operations
from tests.simulation.features.tracking.sightings import SECOND, moment
from tests.simulation.history import Violation
from tests.simulation.stage import Feature, Operation, exchange, new_uuid
from tests.simulation.tracks import Span
from tests.simulation.weather import LATE_ENTRY

WITHIN_MAX_RUNNING = "no more leases are valid at once than a queue's max_running"
WITHIN_THE_RATE = "no span has more claims than a queue's rate"
NO_PERMIT_LEAKS = "a queue's limits keep no job waiting while there is room"

_NARROW, _SLOW = _QUEUES = ("narrow", "slow")
_RATE = {"claims": 3, "per": 2}
_LONGEST_LEASE = 1.5
_PATIENCE = 15 * SECOND


@dataclass(frozen=True)
class Restrict(Operation):
    queue: str
    body: dict
    writes = True

    async def direct(self, service):
        return 200, await service.claims.limits.change(self.queue, self.body)

    async def over_http(self, session):
        return await exchange(session, "PUT", f"/v1/queues/{self.queue}", json=self.body)


class Supply(operations.Create):
    pass


class Grab(Take):
    pass


class Tell(Report):
    pass


class Limits(Feature):
    def __init__(self, stage):
        super().__init__(stage)
        self._backlog = dict.fromkeys(_QUEUES, 0)
        self._starved = []

    def actors(self):
        queues = (_NARROW, _NARROW, _NARROW, _NARROW, _SLOW, _SLOW)
        workers = (self._work(queue, self.stage.random(f"glutton {number}")) for number, queue in enumerate(queues))
        return [self._restrict(), self._supply(self.stage.random("supplier")), *workers]

    async def _restrict(self):
        if self.stage.act == 1:
            for queue, body in ((_SLOW, {"rate": _RATE}), (_NARROW, {"max_running": 2}), (_NARROW, {"max_running": 1})):
                while self.stage.playing and not (await self.stage.call(Restrict(queue, body), 10)).acknowledged:
                    await asyncio.sleep(0.2)
                await asyncio.sleep(8 * (body.get("max_running") == 2))

    async def _supply(self, random):
        while self.stage.playing:
            for queue in _QUEUES:
                if self._backlog[queue] < 5:
                    await self._add(queue, random)
            await asyncio.sleep(0.2)

    async def _add(self, queue, random):
        job = Supply(new_uuid(random), {"queue": queue, "max_attempts": 100, "ttl": 0})
        if (await self.stage.call(job, 2)).acknowledged:
            self._backlog[queue] += 1

    async def _work(self, queue, random):
        while self.stage.playing:
            patience = random.uniform(0, 0.1) if random.random() < 0.05 else 30
            claim = Grab(random.choice((0.5, _LONGEST_LEASE)), random.randint(1, 2), random.choice((0, 0, 0.5)), queue)
            call = await self.stage.call(claim, patience)
            await asyncio.gather(*(self._do(job, random) for job in (call.reply["items"] if call.acknowledged else ())))
            await asyncio.sleep(random.uniform(0, 0.6))

    async def _do(self, job, random):
        """A renewal may come at the last moment, and be stalled until the lease has run out."""
        uuid, token = job["uuid"], job["lease"]["token"]
        await asyncio.sleep(random.uniform(0, 0.3))
        if random.random() < 0.5:
            if random.random() < 0.2:
                await asyncio.sleep(max(0, (moment(job["lease"]["expires"]) - self.stage.now()) / SECOND - 0.5))
                self.stage.ambush(uuid, LATE_ENTRY)
            await self.stage.call(Tell(uuid, token, {"progress": 1}), 30)
            await asyncio.sleep(random.uniform(0, 0.3))
        if random.random() < 0.9:
            ending = random.choice(({"state": 2}, {"state": 2}, None))
            if (await self.stage.call(Tell(uuid, token, ending), 30)).acknowledged and ending:
                self._backlog[job["queue"]] -= 1

    async def last_look(self):
        """Every lease has run out, so all the room is there to take."""
        await self.stage.outwait_wrong_clocks()
        random = self.stage.random("last jobs")
        for queue, body, room in ((_NARROW, {"max_running": 1}, 1), (_SLOW, {"rate": _RATE}, _RATE["claims"])):
            await self.stage.call(Restrict(queue, body))
            for _ in range(room):
                await self._add(queue, random)
            give_up = self.stage.now() + _PATIENCE
            while room > 0 and self.stage.now() < give_up:
                call = await self.stage.call(Grab(60, room, 1, queue))
                room -= len(call.reply["items"]) if call.acknowledged else 0
                await asyncio.sleep(0.1)
            self._starved += [queue] * (room > 0)

    def check_history(self, history):
        yield from (Violation(NO_PERMIT_LEAKS, f"{queue} gives out too few jobs") for queue in self._starved)
        puts = history.of(Restrict)
        for put in (put for put in puts if put.acknowledged):
            claims = [
                (call, job)
                for call in history.of(Grab)
                if call.acknowledged and call.operation.queue == put.operation.queue and call.began > put.ended
                for job in call.reply["items"]
            ]
            if put.operation.queue == _NARROW:
                # A PUT that had no answer may be applied after a later one.
                rivals = (each for each in puts if each is put or each.over > put.began)
                limit = max(each.operation.body.get("max_running", 0) for each in rivals)
                yield from self._check_leases(claims, limit, history)
            elif not history.had_wrong_clock:
                yield from self._check_rate([call for call, _ in claims])

    def _check_leases(self, claims, limit, history):
        reports = history.of(Tell)
        leases = [(job["uuid"], _validity(call, job, reports, history.clock_error)) for call, job in claims]
        for _, (since, _) in leases:
            self.figures["limited leases checked"] += 1
            if len(valid := [uuid for uuid, span in leases if span.has(since)]) > limit:
                yield Violation(WITHIN_MAX_RUNNING, f"at {since} it was {limit}, and these were leased: {valid}")

    def _check_rate(self, calls):
        for first in calls:
            self.figures["rated claims checked"] += 1
            end = first.began + _RATE["per"] * SECOND
            if (count := sum(first.began <= call.began and call.ended < end for call in calls)) > _RATE["claims"]:
                yield Violation(WITHIN_THE_RATE, f"{count} jobs were claimed between {first.began} and {end}")


def _validity(claim, job, reports, clock_error):
    """Until it is given up or runs out by the fastest clock, and in any case while its token is accepted."""
    own = [call for call in reports if call.operation.token == job["lease"]["token"]]
    accepted = [call for call in own if call.acknowledged]
    expires = max(moment(each["lease"]["expires"]) for each in (job, *(c.reply for c in accepted)) if each["lease"])
    given_up = min((call.began for call in own if call.operation.body != {"progress": 1}), default=math.inf)
    return Span(claim.ended, max([min(expires - clock_error, given_up), *(call.began for call in accepted)]))


FEATURE = Limits
