"""Triggers that tick each minute, are run by hand, and are deleted."""

import asyncio
import itertools
import json
from collections import Counter
from dataclasses import dataclass

from activity_service.queues.tables import TRIGGER, TRIGGER_INDEX
from activity_service.queues.triggers import Trigger
from activity_service.times import MINUTE
from activity_service.tracking.api.shapes import Request
from tests.simulation.features.queues import NO_WORK_LOST, jobs_in
from tests.simulation.history import Violation
from tests.simulation.stage import Feature, Operation, exchange, shown

ONE_RUN_A_TICK = "each tick makes one run"
TICKS_COME = "a schedule waits for its next tick"
TRIGGERS_LISTED = "after repair the triggers' index equals their rows"

_QUEUE = "rounds"
_TEMPLATE = {"queue": _QUEUE, "ttl": 0}
_EACH_MINUTE = "* * * * *"
_MOST = 6


@dataclass(frozen=True)
class PutTrigger(Operation):
    name: str
    writes = True

    async def direct(self, service):
        await service.triggers.put(Trigger(name=self.name, request=Request().read(_TEMPLATE), schedule=_EACH_MINUTE))
        return 201, None

    async def over_http(self, session):
        body = {"request": _TEMPLATE, "schedule": _EACH_MINUTE}
        return await exchange(session, "PUT", f"/v1/triggers/{self.name}", json=body)


@dataclass(frozen=True)
class DeleteTrigger(Operation):
    name: str
    writes = True

    async def direct(self, service):
        return 204, await service.triggers.delete(self.name)

    async def over_http(self, session):
        return await exchange(session, "DELETE", f"/v1/triggers/{self.name}")


@dataclass(frozen=True)
class RunTrigger(Operation):
    name: str
    writes = True

    async def direct(self, service):
        return 201, shown(service, await service.triggers.run(await service.triggers.read(self.name)))

    async def over_http(self, session):
        return await exchange(session, "POST", f"/v1/triggers/{self.name}/run")


class Triggers(Feature):
    """No name is put twice, so each version of a trigger after its first stands for one tick."""

    def __init__(self, stage):
        super().__init__(stage)
        self._numbers = itertools.count()
        self._names = []

    def actors(self):
        return [self._administer(self.stage.random("administrator"))]

    async def _administer(self, random):
        while self.stage.playing:
            if len(self._names) < _MOST:
                self._names.append(f"round-{next(self._numbers)}")
                await self.stage.call(PutTrigger(self._names[-1]), 1)
            elif random.random() < 0.3:
                await self.stage.call(DeleteTrigger(self._names.pop(random.randrange(_MOST))), 1)
            else:
                await self.stage.call(RunTrigger(random.choice(self._names)), 1)
            await asyncio.sleep(random.uniform(0, 0.3 if len(self._names) < _MOST else 2))

    def check_tables(self, dump):
        history, runs = self.stage.history, jobs_in(dump, _QUEUE)
        triggers = [json.loads(row["document"]) for row in dump.rows[TRIGGER.name] if row["document"]]
        ticked = Counter(run["trigger"]["name"] for run in runs.values() if run["trigger"]["type"] == "AUTOMATIC")
        self.figures["ticks checked"] = sum(trigger["version"] - 1 for trigger in triggers)
        for trigger in triggers:
            moves = trigger["version"] - 1  # After a wrong clock, one may only have put the next tick back.
            if not (0 if history.had_wrong_clock else moves) <= ticked[trigger["name"]] <= moves:
                yield Violation(ONE_RUN_A_TICK, f"{trigger} has made {ticked[trigger['name']]} runs")
            if not dump.began - history.skew <= trigger["due"] <= dump.ended + MINUTE + history.skew:
                yield Violation(TICKS_COME, f"{trigger} is not due within a minute of {dump.began}")
        for call in history.of(RunTrigger):
            if call.acknowledged and call.reply["uuid"] not in runs:
                yield Violation(NO_WORK_LOST, f"{call} is not stored")
        yield from _check_index(dump, triggers, history)


def _check_index(dump, triggers, history):
    required = {key for each in triggers for key in (("all", 0, each["name"]), ("due", each["due"], each["name"]))}
    stored = {tuple(row.values())[:3]: row["stamp"] for row in dump.rows[TRIGGER_INDEX.name]}
    yield from (Violation(TRIGGERS_LISTED, f"it lacks {key}") for key in sorted(required - stored.keys()))
    for key in sorted(stored.keys() - required):
        if not history.is_postdated(stored[key]):
            yield Violation(TRIGGERS_LISTED, f"it has the stray {key}")


FEATURE = Triggers
