"""The duty that checks each monitor after each tick, and records a miss."""

import uuid
from contextlib import suppress
from dataclasses import replace as narrowed

from msgspec.structs import replace
from prometheus_client import Counter

from activity_service.errors import Invalid, OverLimit
from activity_service.journal.checkpoints import read_through
from activity_service.jsontext import JsonObject
from activity_service.ledger.scheduler import Scheduler
from activity_service.notifications.events import query_in
from activity_service.notifications.monitors import DOWN, MISSED_RUN, UP, Monitor, Monitors, data_for, is_miss
from activity_service.notifications.tables import MONITOR_INDEX
from activity_service.runtime import Runtime
from activity_service.store.namespaced import DEFAULT
from activity_service.times import SECOND, format_time
from activity_service.tracking import rules
from activity_service.tracking.index.definitions import definition_named
from activity_service.tracking.record import COMPLETE
from activity_service.tracking.search.finder import SMALL_PAGE_BYTES, Finder
from activity_service.tracking.tracker import Tracker

MISSES = Counter("activity_monitor_misses", "Times that a monitor went down.", ["namespace"])
MISSES.labels(DEFAULT)

_MISSES = uuid.UUID("0d7c9a41-5be2-4f83-a6d0-92e41b7c3f58")
_MOST_TICKS = 100
_CAUGHT_UP = 15 * SECOND
_MOST_BORROWED = 16


class Checks(Scheduler[Monitor]):
    """The swap that turns a monitor down decides that there is a miss. The failed request follows from that."""

    def __init__(self, runtime: Runtime, monitors: Monitors, tracker: Tracker, finder: Finder) -> None:
        super().__init__(runtime, monitors.ledger, MONITOR_INDEX)
        self._monitors = monitors
        self._tracker = tracker
        self._finder = finder

    def _planned(self, item: Monitor, after: int) -> Monitor:
        return item.planned(after)

    async def _act(self, item: Monitor) -> None:
        if not item.owed:
            began = self._runtime.clock()
            checked = await self._checked(item)
            if self._runtime.clock() < began:
                return  # The clock was set back meanwhile, so the ticks that were judged may be still to come.
            item = await self._commit(item, checked)
        if item.owed:
            await self._record_miss(item, item.owed)
            await self._commit(item, replace(item, owed=None, due=item.tick + item.grace))

    async def _pass_over(self, item: Monitor) -> None:
        await (self._act(item) if item.owed else self._move_on(item))

    async def _commit(self, read: Monitor, changed: Monitor) -> Monitor:
        """The monitor as it then stands."""
        if changed is read:
            return read
        step = await self._ledger.change(read.name, lambda found, _: changed if found == read else found)
        return step.after or replace(read, owed=None)

    async def _checked(self, monitor: Monitor) -> Monitor:
        """All the ticks that are due are judged together, so an outage ends in at most one miss."""
        runtime, now = self._runtime, self._runtime.clock()
        noted_through = await read_through(runtime.store) - runtime.skew
        caught_up = noted_through > now - runtime.settle - runtime.skew - _CAUGHT_UP
        for _ in range(_MOST_TICKS):
            end = monitor.tick + monitor.grace
            if end > now:
                return monitor
            if run := await self._run_between(monitor, monitor.tick - monitor.lead, end):
                monitor = replace(monitor, status=UP, last_run=max(run, monitor.last_run or 0))
            elif end > noted_through or not caught_up:
                return monitor  # A run that is gone already may still be in the journal.
            elif monitor.status != DOWN:
                monitor = replace(monitor, status=DOWN, owed=monitor.owed or monitor.tick)
            monitor = monitor.planned(monitor.tick)
        return monitor.planned(max(monitor.tick - 1, now - monitor.grace))

    async def _run_between(self, monitor: Monitor, first: int, last: int) -> int | None:
        """The index knows a run sooner than the journal's reader, and also one from before the monitor was made."""
        if run := await self._monitors.noted_run(monitor, first, last):
            return run
        query, after = narrowed(query_in(monitor.query), first=first, last=last), None
        with suppress(Invalid, OverLimit):  # No index serves it, or too many do.
            while True:
                page = await self._finder.page(query, 5, after, SMALL_PAGE_BYTES)
                if runs := [record.created for record in page.records if not is_miss(record.error)]:
                    return max(runs)
                if not (after := page.next):
                    break
        return None

    async def _record_miss(self, monitor: Monitor, tick: int) -> None:
        """It goes straight to the ledger, since no limit on callers may keep a miss from being told."""
        subject, ledger = str(uuid.uuid5(_MISSES, f"{monitor.id} {tick}")), self._tracker.ledger
        if (head := await ledger.head(subject)).version:
            return
        sent, ttl = _miss(monitor, tick, await self._tracker.catalog.names()), self._runtime.settings.default_ttl
        step = await ledger.change(
            subject, lambda found, now: found or rules.create(subject, sent, now, ttl), head=head
        )
        MISSES.labels(self._runtime.namespace).inc(step.changed)


def _miss(monitor: Monitor, tick: int, known: list[str]) -> JsonObject:
    """It has an index for each property, and those that the runs use. So what finds their failures finds it."""
    query = query_in(monitor.query)
    data = data_for(query)
    borrowed = [name for name in known if query.is_served_by(definition_named(name))][:_MOST_BORROWED]
    message = f"The monitor {monitor.name} expected a run at {format_time(tick)[:19]}Z, and none came."
    return {
        "state": COMPLETE,
        "display_message": f"Missed run: {monitor.name}",
        "error": {"code": MISSED_RUN, "message": message},
        "data": data | {"indices": list(dict.fromkeys([*data["indices"], *query.conditions, *borrowed]))},
    }
