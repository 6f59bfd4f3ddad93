"""Jobs that fail or are canceled, and operators who look for them, retry them and pause their queues."""

import asyncio
import itertools
import math
from collections import defaultdict
from dataclasses import dataclass

from activity_service.times import format_time
from tests.simulation.features.queues import Claim, Report
from tests.simulation.features.tracking import index, operations
from tests.simulation.features.tracking.sightings import COMPLETE, SECOND, moment
from tests.simulation.history import Violation
from tests.simulation.stage import Feature, Operation, exchange, new_uuid, shown
from tests.simulation.weather import Window

FAILURES_FOUND = "a query by outcome or queue misses no request"
NEVER_STALE = "a query by outcome or queue shows only what matches, as it stands"
ONE_RETRY = "a request has one retry"
PAUSE_HOLDS = "no claim takes work after a pause is acknowledged"

_QUEUES = ("mail", "fax")
_OUTCOMES = ("succeeded", "failed", "canceled")
_ERROR = {"code": "jammed", "message": "It is jammed."}
_ENDINGS = ({"state": 2}, {"state": 2, "error": _ERROR}, {"state": 2, "outcome": "canceled"}, None)


class Submit(operations.Create):
    pass


class Cancel(operations.Update):
    pass


class Inspect(operations.Read):
    pass


class Find(operations.Page):
    pass


class Finish(Report):
    pass


@dataclass(frozen=True)
class Take(Claim):
    queue: str = ""

    async def over_http(self, session):
        terms = {"lease": self.lease, "limit": self.limit, "wait": self.wait}
        return await exchange(session, "POST", f"/v1/queues/{self.queue}/claim", json=terms)


@dataclass(frozen=True)
class Retry(Operation):
    uuid: str
    writes = True

    async def direct(self, service):
        record, made = await service.retries.retry(self.uuid, None)
        return 201 if made else 200, shown(service, record)

    async def over_http(self, session):
        return await exchange(session, "POST", f"/v1/requests/{self.uuid}/retry")


@dataclass(frozen=True)
class Pause(Operation):
    queue: str
    writes = True

    async def direct(self, service):
        return 200, await service.claims.pauses.set(self.queue, True)

    async def over_http(self, session):
        return await exchange(session, "PUT", f"/v1/queues/{self.queue}", json={"paused": True})


class Failures(Feature):
    """No job is deleted or expires, and no queue is resumed."""

    def __init__(self, stage):
        super().__init__(stage)
        self._numbers = itertools.count(1)
        self._recent = []
        self._unsuccessful = []
        self._stored = {}

    def actors(self):
        steps = (self._submit, self._work, self._work, self._mend, self._search)
        return [*(self._act(number, step) for number, step in enumerate(steps)), self._pause_queues()]

    async def _act(self, number, step):
        random = self.stage.random(f"operator {number}")
        while self.stage.playing:
            await step(random)
            await asyncio.sleep(random.uniform(0, 0.2 + 2 * self.stage.rest))

    async def _submit(self, random):
        self._recent.append(new_uuid(random))
        await self.stage.call(_job(self._recent[-1], random.choice(_QUEUES)), 1)
        if random.random() < 0.2:
            await self.stage.call(Cancel(self._recent[-1], {"state": 2, "outcome": "canceled"}), 1)
            self._unsuccessful.append(self._recent[-1])

    async def _work(self, random):
        """A job that it drops fails when its one lease runs out."""
        call = await self.stage.call(Take(1, 2, 0, random.choice(_QUEUES)), 5)
        for job in call.reply["items"] if call.acknowledged else ():
            if random.random() < 0.85:
                report = await self.stage.call(Finish(job["uuid"], job["lease"]["token"], random.choice(_ENDINGS)), 2)
                if report.acknowledged and report.reply["outcome"]:
                    self._unsuccessful += [job["uuid"]] * (report.reply["outcome"] != "succeeded")
                    await self._search(random, report.reply["outcome"])

    async def _mend(self, random):
        if self._recent:
            aimed = self._unsuccessful and random.random() < 0.5
            uuid = self._unsuccessful.pop() if aimed else random.choice(self._recent[-8:])
            calls = await asyncio.gather(*(self.stage.call(Retry(uuid), 2) for _ in range(2)))
            self._recent += [call.reply["uuid"] for call in calls if call.status == 201]

    async def _search(self, random, outcome=None):
        outcomes = [("outcome", each) for each in ([outcome] if outcome else random.sample(_OUTCOMES, 2))]
        queue = [("queue", random.choice(_QUEUES))]
        query = random.choice((outcomes, queue + outcomes, queue, [*queue, ("in_flight", "true")]))
        await self._list((*query, ("created_after", format_time(self.stage.now() - 4 * SECOND))), 3)

    async def _list(self, query, limit):
        listing, cursor = next(self._numbers), None
        for number in range(8):
            call = await self.stage.call(Find(listing, query, min(1000, limit * 2**number), cursor), 5)
            if not (call.acknowledged and (cursor := call.reply["next_cursor"])):
                return

    async def _pause_queues(self):
        random = self.stage.random("pauser")
        async with asyncio.TaskGroup() as rounds:
            while self.stage.playing:
                rounds.create_task(self._pause(f"belt{next(self._numbers)}"))
                await asyncio.sleep(random.uniform(2, 5))

    async def _pause(self, queue):
        """Claims are under way when the pause comes, and one of them may be stalled just before its commit."""
        random, call = self.stage.random(queue), self.stage.call
        first, second = new_uuid(random), new_uuid(random)
        if (await call(_job(first, queue), 2)).acknowledged and random.random() < 0.9:
            self.stage.ambush(first, Window.BEFORE_THE_COMMIT)
        async with asyncio.TaskGroup() as claims:
            for _ in range(2):
                claims.create_task(call(Take(60, 1, 1.5, queue), 30))
            await asyncio.sleep(random.uniform(0, 0.2))
            await call(Pause(queue), 5)
            await asyncio.gather(call(Inspect(first), 2), call(_job(second, queue), 2))
            await call(Take(60, 1, 0, queue), 5)

    async def last_look(self):
        for name, value in (*(("queue", each) for each in _QUEUES), *(("outcome", each) for each in _OUTCOMES)):
            await self._list(((name, value),), 50)
        self._stored = (await self.stage.dump()).requests()

    def check_tables(self, dump):
        return index.check(dump, self.stage.history)

    def check_history(self, history):
        seen = _sightings(history)
        pages = defaultdict(list)
        for call in history.of(Find):
            pages[call.operation.listing].append(call)
        for listing in pages.values():
            yield from _check_pages([page for page in listing if page.acknowledged], seen)
            if listing[-1].acknowledged and not listing[-1].reply["next_cursor"]:
                yield from self._check_listing(listing, seen, history)
        yield from self._check_retries(history)
        yield from self._check_pauses(history, seen)

    def _check_listing(self, pages, seen, history):
        query, began, ended = pages[0].operation.query, pages[0].began, pages[-1].ended
        found = {record["uuid"] for page in pages for record in page.reply["items"]}
        for uuid, sightings in seen.items():
            before = any(call.ended < began and _matches(query, job) for call, job in sightings)
            after = ("in_flight", "true") not in query or any(
                call.began > ended and job["state"] != COMPLETE for call, job in sightings
            )
            if before and after and not history.may_lack_keys(uuid, began, ended):
                self.figures["jobs owed to queries"] += 1
                if uuid not in found:
                    yield Violation(FAILURES_FOUND, f"{pages[0]} and its later pages lack {uuid}")

    def _check_retries(self, history):
        retries, answers = defaultdict(list), defaultdict(list)
        for uuid, record in self._stored.items():
            if "retry_of" in record:
                retries[record["retry_of"]].append(uuid)
        for call in history.of(Retry):
            if call.acknowledged:
                answers[call.operation.uuid].append(call)
        for original in sorted(retries.keys() | answers.keys()):
            self.figures["retries checked"] += 1
            made, calls = retries[original], answers[original]
            if len(made) != 1 or any(call.reply["uuid"] not in made for call in calls):
                yield Violation(ONE_RETRY, f"{original} has the retries {made}")
            if sum(call.status == 201 for call in calls) > 1:
                yield Violation(ONE_RETRY, f"two calls were told that they made the retry of {original}")
            if self._stored[original].get("outcome") not in ("failed", "canceled"):
                yield Violation(ONE_RETRY, f"{self._stored[original]} was retried")

    def _check_pauses(self, history, seen):
        """A job was taken after the pause if it was posted after it, or was seen untaken after it."""
        paused = {call.operation.queue: call.ended for call in history.of(Pause) if call.acknowledged}
        self.figures["pauses checked"] = len(paused)
        for claim in history.of(Take):
            since = paused.get(claim.operation.queue, math.inf)
            for job in claim.reply["items"] if claim.acknowledged else ():
                untaken = (call.began for call, earlier in seen[job["uuid"]] if earlier["version"] < job["version"])
                if max([claim.began, *untaken]) > since:
                    yield Violation(PAUSE_HOLDS, f"{claim} took {job['uuid']} from a queue paused at {since}")


def _job(uuid, queue):
    return Submit(uuid, {"queue": queue, "max_attempts": 1, "ttl": 0, "data": {"errand": True}})


def _sightings(history):
    """Each call that showed one of this feature's jobs, with what it showed."""
    seen = defaultdict(list)
    for call in history.of(Submit, Cancel, Inspect, Finish, Retry, Take, Find):
        for job in call.reply.get("items", [call.reply]) if call.acknowledged else ():
            if "errand" in job["data"]:
                seen[job["uuid"]].append((call, job))
    return seen


def _matches(query, record):
    wanted = defaultdict(list)
    for name, value in query:
        wanted[name].append(value)
    return (
        all(record[name] in wanted[name] for name in ("queue", "outcome") if wanted[name])
        and not (wanted["in_flight"] and record["state"] == COMPLETE)
        and all(moment(record["created"]) > moment(time) for time in wanted["created_after"])
    )


def _check_pages(pages, seen):
    shown = set()
    for page in pages:
        for record in page.reply["items"]:
            uuid = record["uuid"]
            newer = any(
                call.ended < page.began and job["version"] > record["version"] for call, job in seen.get(uuid, ())
            )
            if newer or not _matches(page.operation.query, record) or (uuid in shown and uuid in seen):
                yield Violation(NEVER_STALE, f"{page} has {record}")
            shown.add(uuid)


FEATURE = Failures
