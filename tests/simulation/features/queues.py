"""Producers, and workers that report, stall, hand work back and hang up."""

import asyncio
import itertools
import json
import math
from collections import Counter, defaultdict
from dataclasses import dataclass

from activity_service.ledger.preconditions import ANY_VERSION
from activity_service.queues.routes import show_claim
from activity_service.runtime import Ending
from activity_service.times import micros
from activity_service.tracking.api.shapes import Request
from tests.simulation.features.tracking.sightings import moment
from tests.simulation.history import Violation
from tests.simulation.stage import Feature, Operation, exchange, new_uuid, shown

ONE_LEASE = "one lease is valid at a time"
LEASE_ENDS = "a token is refused once its lease has run out"
NO_WORK_LOST = "no work is lost"
COUNTS_EXACT = "the counts are exact"

_QUEUE = "chores"
_MAX_ATTEMPTS = 4
_load = Request().read


@dataclass(frozen=True)
class Enqueue(Operation):
    uuid: str
    writes = True
    queue = _QUEUE
    max_attempts = _MAX_ATTEMPTS

    @property
    def body(self):
        return {
            "uuid": self.uuid,
            "queue": self.queue,
            "max_attempts": self.max_attempts,
            "secrets": {"for": self.uuid},
        }

    async def direct(self, service):
        record, made = await service.tracker.create(_load(self.body))
        return 201 if made else 200, shown(service, record)

    async def over_http(self, session):
        return await exchange(session, "POST", "/v1/requests", json=self.body)


@dataclass(frozen=True)
class Claim(Operation):
    lease: float
    limit: int
    wait: float
    queue = _QUEUE

    async def direct(self, service):
        terms = self.queue, micros(self.lease), self.limit
        with Ending() as ending:
            ending.after(self.wait, "timeout")
            claims = await (service.claims.claim_or_wait(*terms, ending) if self.wait else service.claims.claim(*terms))
        return 200, {"items": [show_claim(claim, shown(service, claim.record)) for claim in claims]}

    async def over_http(self, session):
        return await exchange(session, "POST", f"/v1/queues/{self.queue}/claim", json=vars(self))


@dataclass(frozen=True)
class Report(Operation):
    uuid: str
    token: str
    body: dict | None
    """None hands the work back."""
    writes = True

    async def direct(self, service):
        if self.body is None:
            return 200, shown(service, await service.claims.release(self.uuid, self.token, 0, None))
        edit = await service.tracker.edit(self.uuid, _load(self.body), ANY_VERSION, self.token, work_key=False)
        return 200, shown(service, edit.record)

    async def over_http(self, session):
        method, rest = ("POST", "/release") if self.body is None else ("PUT", "")
        headers = {"Lease-Token": self.token}
        return await exchange(session, method, f"/v1/requests/{self.uuid}{rest}", json=self.body, headers=headers)


class Queues(Feature):
    def __init__(self, stage):
        super().__init__(stage)
        self._after = {}

    def actors(self):
        return [self._produce(), *(self._work(self.stage.random(f"worker {number}")) for number in range(4))]

    async def _produce(self):
        random = self.stage.random("producer")
        while self.stage.playing:
            await self.stage.call(Enqueue(new_uuid(random)), 1)
            await asyncio.sleep(random.uniform(0, 2 * self.stage.rest))

    async def _work(self, random):
        while self.stage.playing:
            patience = random.uniform(0, 0.1) if random.random() < 0.1 else 30
            call = await self.stage.call(Claim(random.choice((0.3, 1, 2)), random.randint(1, 2), 1), patience)
            for job in call.reply["items"] if call.acknowledged else ():
                token = job["lease"]["token"]
                for body in random.choices(({"progress": 1}, {"state": 2, "result": token}, None), (3, 3, 1), k=3):
                    await asyncio.sleep(random.choice((0, 0, 0.1, 1.2)))
                    await self.stage.call(Report(job["uuid"], token, body), 30)
            await asyncio.sleep(0 if call.acknowledged else 0.1)

    async def last_look(self):
        """Every lease has run out by now, so all that is unfinished must be there to claim."""
        await self.stage.outwait_wrong_clocks()
        while jobs := (await self.stage.call(Claim(60, 20, 1))).reply["items"]:
            for job in jobs:
                token = job["lease"]["token"]
                await self.stage.call(Report(job["uuid"], token, {"state": 2, "result": token}))
        self._after = jobs_in(await self.stage.dump(), _QUEUE)

    def check_history(self, history):
        for call in history.of(Enqueue):
            if call.acknowledged and call.operation.uuid not in self._after:
                yield Violation(NO_WORK_LOST, f"{call} is not stored")
        for uuid, job in self._after.items():
            exhausted = job.get("error", {}).get("code") == "attempts_exhausted"
            if job.get("outcome") != "succeeded" and not (exhausted and job["work"]["attempt"] == _MAX_ATTEMPTS):
                yield Violation(NO_WORK_LOST, f"{uuid} can't be claimed, and is {job}")
        yield from self._check_leases(history)

    def _check_leases(self, history):
        claims, reports = defaultdict(list), defaultdict(list)
        for call in history.of(Claim):
            for job in call.reply["items"] if call.acknowledged else ():
                claims[job["uuid"]].append(job)
        for call in history.of(Report):
            reports[call.operation.token].append(call)
        for uuid, jobs in claims.items():
            jobs.sort(key=lambda job: job["version"])
            for job in jobs:
                yield from _check_expiry(job, reports[job["lease"]["token"]])
            for earlier, later in itertools.pairwise(jobs):
                self.figures["leases that followed another"] += 1
                yield from _check_succession(earlier, later, reports[earlier["lease"]["token"]])
            for call in (call for job in jobs for call in reports[job["lease"]["token"]] if call.acknowledged):
                if "result" in (call.operation.body or ()) and self._after[uuid].get("result") != call.operation.token:
                    yield Violation(ONE_LEASE, f"{call} is not the completion that is stored")

    def check_tables(self, dump):
        """Jobs are never deleted, so their rows say what the counts must be."""
        jobs = jobs_in(dump, _QUEUE).values()
        most, least = _counts(jobs), _counts([job for job in jobs if job["uuid"] not in self.stage.history.mistimed])
        self.figures["jobs counted"] = len(jobs)
        for step in ("minute", "hour", "day"):
            rows = (row for row in dump.rows["statistic"] if (row["queue"], row["step"]) == (_QUEUE, step))
            counted = sum((Counter(json.loads(row["counts"]) | {"duration": 0}) for row in rows), Counter())
            if not least <= counted <= most:
                yield Violation(COUNTS_EXACT, f"by {step} they are {dict(counted)}, and not {dict(least)}")


def _counts(jobs):
    return Counter(job["outcome"] for job in jobs if "outcome" in job) + Counter(created=len(jobs))


def _check_expiry(job, reports):
    """Only where one version follows another, since a report whose reply was lost may have renewed the lease."""
    versions = {call.reply["version"]: call.reply for call in reports if call.acknowledged} | {job["version"]: job}
    for version, reply in versions.items():
        lease = versions.get(version - 1, {}).get("lease")
        if lease and moment(reply["updated"]) >= moment(lease["expires"]):
            yield Violation(LEASE_ENDS, f"{job['uuid']} took a report at {reply['updated']} under {lease}")


def _check_succession(earlier, later, reports):
    accepted = [call for call in reports if call.acknowledged]
    for call in accepted:
        if call.reply["version"] >= later["version"]:
            yield Violation(ONE_LEASE, f"{call} was accepted after the claim that made version {later['version']}")
    leases = [earlier["lease"], *(call.reply["lease"] for call in accepted)]
    until = max(moment(lease["expires"]) if lease else -math.inf for lease in leases)
    handed_back = any(call.operation.body is None and not call.refused for call in reports)
    if later["attempt"] <= earlier["attempt"] or (moment(later["updated"]) < until and not handed_back):
        yield Violation(ONE_LEASE, f"{later} was claimed during the lease of {earlier}")


def jobs_in(dump, queue):
    records = (json.loads(row["document"]) for row in dump.rows["request"] if row["document"])
    return {record["uuid"]: record for record in records if record.get("work", {}).get("queue") == queue}


FEATURE = Queues
