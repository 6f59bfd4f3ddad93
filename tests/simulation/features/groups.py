"""Groups that are filled, sealed in a race, held, sped up, stopped and canceled. Members need racks and entities."""

import asyncio
import math
from collections import Counter, defaultdict
from functools import partial

from tests.simulation.features.failures import Take
from tests.simulation.features.queues import Report
from tests.simulation.features.slots import (
    CANCELED,
    FAILED,
    NO_SLOT_IDLE,
    SUCCEEDED,
    WITHIN,
    Change,
    Enter,
    Peek,
    Remove,
    Slots,
)
from tests.simulation.features.tracking.sightings import COMPLETE
from tests.simulation.history import Violation
from tests.simulation.stage import new_uuid
from tests.simulation.tracks import GROUP, Track
from tests.simulation.weather import LATE_ENTRY, Window

FAILURES_BOUNDED = "at most stop_after + max_running - 1 members fail while they hold a slot"
NOT_EARLY = "a group ends by itself only after all its members"
GROUP_ENDS = "a sealed group ends within 15 s of its last member"
ONE_VERDICT = "a group ends once, as its counts say"
MEMBERS_COUNTED = "each member of a group is counted once, as it ended"
NO_CLAIM_AFTER_CANCEL = "no claim that begins after a group's cancel gets a member"
ALL_CANCELED = "the members of a canceled group are canceled within 15 s"

_QUEUE = "fleet"
_SEAL = {"group": {"sealed": True}}
_OUTCOMES = ("succeeded", "failed", "canceled")


class Fetch(Take):
    pass


class Deliver(Report):
    pass


class Groups(Slots):
    hall = "west"

    def __init__(self, stage):
        super().__init__(stage)
        self._groups = {}
        """The calls about each, beginning with its POST."""

    def actors(self):
        return [*super().actors(), *(self._work(self.stage.random(f"fitter {number}")) for number in range(2))]

    async def lead(self, random):
        while self.stage.playing:
            terms = {"max_running": random.choice((None, 1, 2, 2, 3)), "stop_after": random.choice((None, None, 1, 2))}
            terms |= {"tolerate": random.choice((0, 2)), "seal_within": random.choice((*[None] * 7, 1))}
            if await self._begin(group := new_uuid(random), terms):
                await self._fill(group, random)
                await self._steer(group, terms, random)
            await asyncio.sleep(random.uniform(0.1, 0.4))

    async def _begin(self, group, terms):
        call = await self.stage.call(Enter(group, {"group": terms, "ttl": 0}), 3)
        if call.acknowledged:
            self._groups[group], self.tracks[group] = [call], Track(call)
            self.tracks[group].learn(call)
        return call.acknowledged

    async def _ask(self, operation):
        self._groups[operation.uuid].append(call := await self.call(operation))
        return call

    async def _fill(self, group, random):
        """The last member races with the seal, and may be stalled before or after it has looked at the group."""
        *members, racer = (new_uuid(random) for _ in range(random.choice((1, 2, 6, 8))))
        await asyncio.gather(*(self._join(group, uuid, random, random.uniform(0, 0.5)) for uuid in members))
        if random.random() < 0.7:
            self.stage.ambush(racer, random.choice((Window.BEFORE_THE_COMMIT, LATE_ENTRY)))
        self.tasks.create_task(self._join(group, racer, random, random.uniform(0, 0.05)))
        await asyncio.sleep(random.uniform(0, 0.2))
        await self._ask(Change(group, _SEAL))

    async def _join(self, group, uuid, random, delay):
        body = self.needs(random, rack=random.choice((0, 0, 0, 2))) | {"parent": group}
        await asyncio.sleep(delay)
        await self.enter(uuid, body | ({"queue": _QUEUE, "max_attempts": 2} if random.random() < 0.6 else {}))

    async def _steer(self, group, terms, random):
        for _ in range(6):
            await asyncio.sleep(random.uniform(0, 0.8))
            limit = Change(group, {"group": {"max_running": random.randint(0, 3)}})
            steps = Peek(group), limit, Change(group, CANCELED), Remove(group)
            call = await self._ask(random.choices(steps, (10, 8 * bool(terms["max_running"]), 1.5, 0.5))[0])
            if not self.stage.playing or call.status in (204, 404) or (call.acknowledged and call.reply["outcome"]):
                await self._fetch(0)
                return
        if terms["max_running"]:
            await self._ask(Change(group, {"group": {"max_running": terms["max_running"]}}))

    async def _fetch(self, wait):
        call = await self.stage.call(Fetch(1, 2, wait, _QUEUE), 5)
        return call.reply["items"] if call.acknowledged else []

    async def _work(self, random):
        while self.stage.playing:
            for job in await self._fetch(0.3):
                await asyncio.sleep(random.choice((0, 0.1, 0.3)))
                ending = random.choice((SUCCEEDED, SUCCEEDED, FAILED, FAILED, None))
                report = await self.stage.call(Deliver(job["uuid"], job["lease"]["token"], ending), 3)
                if job["uuid"] in self.tracks:  # Else its POST is still to be answered.
                    self.tracks[job["uuid"]].learn(report)
            await asyncio.sleep(random.uniform(0.1, 0.6))

    async def last_look(self):
        """All groups run to their end. Then two more end, though the instance that commits their last change dies."""
        await self.outwait_wrong_clocks()
        for group, (post, *_) in self._groups.items():
            limit = post.operation.body["group"]["max_running"]
            await self._ask(Change(group, {"group": {"sealed": True} | ({"max_running": limit} if limit else {})}))
        await self.serve_all()
        await self._await_ends(list(self._groups))
        random = self.stage.random("last groups")
        await self._slow_down_and_fail(random)
        for is_canceled in (False, True):
            await self._begin(group := new_uuid(random), {"max_running": None, "tolerate": 0})
            await self.enter(member := new_uuid(random), {"parent": group, "ttl": 1, "queue": _QUEUE})
            await self._ask(Change(group, _SEAL))
            await asyncio.sleep(2)  # So the group's next commit is not a count.
            async with self.stage.dying_after_commit(group if is_canceled else member):
                await (self._ask(Change(group, CANCELED)) if is_canceled else self.call(Change(member, SUCCEEDED)))
                await self._await_ends([group], is_claiming=is_canceled)

    async def _slow_down_and_fail(self, random):
        """Its members fail faster than they are counted."""
        await self._begin(group := new_uuid(random), {"max_running": 2, "stop_after": 1})
        await self.enter(new_uuid(random), {"parent": group})
        await self._ask(Change(group, {"group": {"max_running": 1}}))
        await asyncio.gather(*(self.enter(new_uuid(random), {"parent": group}) for _ in range(4)))
        await self.serve_all(FAILED)
        await self._await_ends([group])

    async def _await_ends(self, groups, *, is_claiming=False):
        give_up = self.stage.now() + 2 * WITHIN
        while (groups or self.open) and self.stage.now() < give_up:
            await asyncio.sleep(0.5)
            calls = await asyncio.gather(*(self._ask(Peek(group)) for group in groups))
            groups = [call.operation.uuid for call in calls if not _is_at_rest(call)]
            await asyncio.gather(*(self.call(Peek(uuid)) for uuid in self.open))
            if is_claiming:
                await self._fetch(0)

    def check_tables(self, dump):
        yield from super().check_tables(dump)
        records, history, in_flight = dump.requests(), self.stage.history, defaultdict(list)
        for record in records.values():
            if "membership" in record and record.get("state") != COMPLETE:
                in_flight[record["membership"]["parent"]].append(record)
        for uuid, members in in_flight.items():
            if (group := records.get(uuid)) is None or group.get("state") == COMPLETE:
                for member in members:
                    if not history.is_postdated(member["updated"]):
                        yield Violation(ALL_CANCELED, f"{member['uuid']} is in flight, and its group is {group}")
            elif not (group["group"].get("stopping") or (history.had_wrong_clock and "stop_after" in group["group"])):
                holding = sum("blocked" not in each for each in members)
                waits = any(each.get("blocked", {}).get("by") == GROUP for each in members)
                if waits and holding < group["group"]["max_running"]:
                    yield Violation(NO_SLOT_IDLE, f"members wait for {group}, which {holding} hold")

    def check_history(self, history):
        claims = [(call, job) for call in history.of(Fetch) if call.acknowledged for job in call.reply["items"]]
        for call, job in claims:
            self.tracks[job["uuid"]].see(call, job)
        yield from super().check_history(history)
        for uuid, calls in self._groups.items():
            group, terms = self.tracks[uuid], calls[0].operation.body["group"]
            members = [each for each in self.tracks.values() if each.body.get("parent") == uuid]
            self.figures["members refused"] += sum(each.post.refused for each in members)
            if terms["max_running"]:
                yield from self.check_line(GROUP, members, partial(_limits, calls, group))
                yield from _check_failures(calls, members)
            yield from self._check_end(calls, group, members)
            yield from _check_counts(calls, members)
        for call, job in claims:
            if (ended := self.tracks[job["parent"]].ended_by) < call.began:
                yield Violation(NO_CLAIM_AFTER_CANCEL, f"{call} got {job['uuid']}, whose group had ended by {ended}")

    def _check_end(self, calls, group, members):
        ends = [call.reply for call in calls if call.status == 200 and call.reply["outcome"]]
        if len({(end["outcome"], end["finished"], str(end["error"])) for end in ends}) > 1:
            yield Violation(ONE_VERDICT, f"{group} has the ends {ends}")
        if ends and ends[0]["outcome"] != "canceled":
            self.figures["groups that ended by themselves"] += 1
            yield from _check_verdict(ends[0])
            for member in members:
                if member.in_flight_until > group.ended_by or (member.sights and member.post.began > group.ended_by):
                    yield Violation(NOT_EARLY, f"{group} had ended by {group.ended_by}, and {member} had not")
        else:
            self.figures["groups called off"] += 1
            for member in members:
                if member.in_flight_until > max(group.ended_by, self.steady_since) + WITHIN:
                    yield Violation(ALL_CANCELED, f"{member} was in flight at {member.in_flight_until}")
        seals = [call.ended for call in calls if call.status == 200 and call.reply["group"]["sealed"]]
        last = max(min(seals, default=math.inf), self.steady_since, *(each.ended_by for each in members if each.sights))
        if group.in_flight_until > last + WITHIN:
            yield Violation(GROUP_ENDS, f"{group} was in flight at {group.in_flight_until}, and over by {last}")


def _is_at_rest(call):
    reply = call.reply
    return call.status == 404 or (call.acknowledged and reply["outcome"] and not reply["group"]["members"]["in_flight"])


def _limit_set_by(call):
    return None if call.refused else getattr(call.operation, "body", {}).get("group", {}).get("max_running")


def _limits(calls, group, since, until):
    """A limit is in force until a later one is acknowledged. Once the group stops or ends, it gives out no slot."""
    setters = [call for call in calls if _limit_set_by(call) is not None and call.began < until]
    replaced = [call.reply["version"] for call in setters if call.acknowledged and call.ended < since]
    limits = [
        _limit_set_by(call)
        for call in setters
        if not call.acknowledged or call.reply["version"] >= max(replaced, default=0)
    ]
    is_open = any(
        call.began > until and call.status == 200 and not (call.reply["outcome"] or call.reply["group"]["stopping"])
        for call in calls
    )
    return limits if is_open else [*limits, 0]


def _check_failures(calls, members):
    stop_after, largest = calls[0].reply["group"]["stop_after"], max(_limit_set_by(call) or 0 for call in calls)
    failed = [each.uuid for each in members if each.outcome == "failed" and each.held(GROUP).since < math.inf]
    if stop_after and len(failed) > stop_after + largest - 1:
        yield Violation(FAILURES_BOUNDED, f"in {calls[0]}, with up to {largest} at a time, these failed: {failed}")


def _check_verdict(record):
    group, counts = record["group"], record["group"]["members"]
    code = record["error"] and record["error"]["code"]
    if group["stop_after"] and counts["failed"] >= group["stop_after"]:
        fitting = {"too_many_failures"}
    else:
        fitting = {"members_failed" if counts["failed"] + counts["canceled"] > group["tolerate"] else None}
    if not group["sealed"]:
        fitting = fitting & {"too_many_failures"} | {"never_sealed"}
    if counts["in_flight"] or code not in fitting:
        yield Violation(ONE_VERDICT, f"it ended as {record}")


def _check_counts(calls, members):
    """No count is ever too high. They are exact when the group ends by itself, and in the end if it was called off."""
    known = [each for each in members if each.sights]
    least = Counter(each.outcome for each in known) + Counter(total=len(known))
    unseen = sum(each.may_be_unseen and not each.sights for each in members)
    for call in (call for call in calls if call.status == 200):
        counts, is_final = call.reply["group"]["members"], call.reply["outcome"] in ("succeeded", "failed")
        for name in ("total", *_OUTCOMES):
            most = least[name] + unseen + least[None] * (name != "total")
            if counts[name] > most or (counts[name] < least[name] and (is_final or call is calls[-1])):
                yield Violation(MEMBERS_COUNTED, f"{call} shows {counts}, and the members are {dict(least)}")
                return


FEATURE = Groups
