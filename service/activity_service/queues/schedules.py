"""The duty that enqueues a run at each tick of a trigger's schedule."""

import dataclasses
import uuid

import structlog
from msgspec.structs import replace

from activity_service.actors import acting
from activity_service.errors import Problem, Unavailable
from activity_service.ledger.scheduler import Scheduler
from activity_service.queues.cron import next_tick
from activity_service.queues.tables import TRIGGER_INDEX
from activity_service.queues.triggers import Trigger, Triggers, actor_of
from activity_service.runtime import Runtime
from activity_service.tracking.index.declared import TRIGGERED
from activity_service.tracking.record import AUTOMATIC, INITIATED
from activity_service.tracking.search.finder import Finder
from activity_service.tracking.search.query import equal_to
from activity_service.tracking.tracker import Tracker

log = structlog.get_logger()

_TICKS = uuid.UUID("6f1c0a52-83b7-4d0e-b1a9-5c27e4d8f390")


class Schedules(Scheduler[Trigger]):
    """A run's uuid follows from its trigger and its tick, so a tick that is handled twice still makes one run."""

    def __init__(self, runtime: Runtime, triggers: Triggers, tracker: Tracker, finder: Finder) -> None:
        super().__init__(runtime, triggers.ledger, TRIGGER_INDEX)
        self._triggers = triggers
        self._tracker = tracker
        self._finder = finder

    async def _act(self, item: Trigger) -> None:
        """The next tick is counted from the present, so those that an outage missed become the one run."""
        await self._enqueue(item)
        await self._move_on(item)

    def _planned(self, item: Trigger, after: int) -> Trigger:
        return replace(item, due=next_tick(item.schedule, after, item.timezone)) if item.schedule else item

    async def _enqueue(self, trigger: Trigger) -> None:
        run = str(uuid.uuid5(_TICKS, f"{trigger.due} {trigger.name}"))
        if (await self._tracker.ledger.head(run)).version or await self._has_run_waiting(trigger):
            return
        try:
            with acting(actor_of(trigger)):
                await self._triggers.run(trigger, AUTOMATIC, run)
        except Unavailable:
            raise
        except Problem as refusal:
            log.info("A tick enqueued nothing", trigger=trigger.name, code=refusal.code)

    async def _has_run_waiting(self, trigger: Trigger) -> bool:
        """Of the newest two runs in state 0, at most one holds the entity."""
        if not trigger.waits:
            return False
        unstarted = dataclasses.replace(equal_to(TRIGGERED, trigger.name), states=(INITIATED,))
        return any(run.blocked for run in (await self._finder.page(unstarted, 2)).records)
