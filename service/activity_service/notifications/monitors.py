"""Monitors: which work is expected on a schedule, and the runs that came."""

import itertools
from collections.abc import Sequence
from functools import partial

from msgspec.structs import replace

from activity_service.errors import Invalid, OverLimit, quoted
from activity_service.journal.log import Entry, Journal
from activity_service.jsontext import JsonObject
from activity_service.ledger.named import Named
from activity_service.ledger.preconditions import ANY_VERSION, Precondition
from activity_service.ledger.registry import Registry
from activity_service.ledger.scheduler import Scheduled, ScheduledKind
from activity_service.notifications.events import events_in, has_events, query_in
from activity_service.notifications.registry import Snapshot
from activity_service.notifications.tables import MONITOR, MONITOR_INDEX, MONITOR_RUN
from activity_service.queues.cron import UTC, next_tick
from activity_service.runtime import Runtime
from activity_service.store import Bound, Put
from activity_service.store.formats import RELEASE_1_2
from activity_service.times import DAY, MINUTE, SECOND
from activity_service.tracking import rules
from activity_service.tracking.index.definitions import LISTS, path_of
from activity_service.tracking.search.query import Query

NEW, UP, DOWN = STATUSES = ("new", "up", "down")
MISSED_RUN = "missed_run"
MAX_MONITORS = 1000
_DEFAULT_GRACE = 5 * MINUTE
_TICKS_MEASURED = 64
_NOTED_AT_ONCE = 1000


class Monitor(Scheduled, frozen=True, kw_only=True):
    """`due` is the next check. All its times and spans are in microseconds."""

    id: str = ""
    """New with each query. Runs are stored under it."""
    query: str
    schedule: str
    timezone: str = UTC
    lead: int
    grace: int
    """A tick's run is made from `lead` before the tick to `grace` after it."""
    tick: int = 0
    """The first that is not checked yet."""
    status: str = NEW
    last_run: int | None = None
    owed: int | None = None
    """A missed tick whose failed request has yet to be made."""
    enabled: bool = True

    def planned(self, after: int) -> "Monitor":
        tick = next_tick(self.schedule, after, self.timezone)
        return replace(self, tick=tick, due=(self.owed or tick) + self.grace if self.enabled else None)


class _Monitors(ScheduledKind[Monitor]):
    name = "monitor"
    table = MONITOR
    index = MONITOR_INDEX
    item_type = Monitor
    is_audited = True


def monitor_of(name: str, query: str, schedule: str, timezone: str, grace: int | None, now: int) -> Monitor:
    _check_query(query)
    period = _period_of(schedule, now)
    if grace is not None and grace > period:
        raise Invalid(f"grace: the schedule's ticks are {period // SECOND:,} s apart. Give at most that.")
    lead, grace = min(MINUTE, period // 2), min(_DEFAULT_GRACE, period) if grace is None else grace
    return Monitor(name=name, query=query, schedule=schedule, timezone=timezone, lead=lead, grace=grace)


def data_for(query: Query) -> JsonObject:
    """Of a request that the query finds."""
    values = {path_of(name): min(each.texts) for name, each in query.conditions.items()}
    return {"indices": [",".join(query.conditions)]} | values


def is_miss(error: JsonObject | None) -> bool:
    return error is not None and error.get("code") == MISSED_RUN


def _wanted_by(monitor: Monitor) -> list[tuple[list[str], Query]]:
    return [(["request.created"], query_in(monitor.query))]


def _period_of(schedule: str, now: int) -> int:
    """The shortest time between two ticks, with no clock change to shorten it."""
    ticks = list(itertools.accumulate(range(_TICKS_MEASURED), lambda tick, _: next_tick(schedule, tick), initial=now))
    return min(later - earlier for earlier, later in itertools.pairwise(ticks[1:]))


def _check_query(text: str) -> None:
    query = query_in(text)
    plain = all(len(each.texts) == 1 and not each.bounds for each in query.conditions.values())
    if not (query.conditions and plain) or "outcome" in query.conditions or query != Query(query.conditions):
        raise Invalid(
            "query: give one value for each property, and no state, outcome or time, as in job=backup&server=db1."
        )
    reserved = any(path_of(name) in LISTS for name in query.conditions)
    if reserved or not query.matches(rules.create("", {"data": data_for(query)}, 0, 0)):
        raise Invalid(f"query: no request can match {quoted(text)}. Name each property of its data once.")


class Monitors(Named[Monitor]):
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        super().__init__(runtime, journal, _Monitors())
        self.registry = Registry(runtime, self.ledger, partial(Snapshot[Monitor], _wanted_by))
        self._store = runtime.store

    async def put(
        self, sent: Monitor, expected: Precondition = ANY_VERSION, *, dry: bool = False
    ) -> tuple[Monitor | None, Monitor]:
        """The monitor before and after."""
        if not sent.enabled:
            await self._runtime.require_format(RELEASE_1_2, "enabled")
        names = {each.name for each in (await self.registry.recent(SECOND)).items}
        if len(names | {sent.name}) > max(MAX_MONITORS, len(names)):
            raise OverLimit(f"There are {MAX_MONITORS:,} monitors, which is the limit. Remove one first.")
        new = replace(sent, id=self._runtime.token())

        def rule(found: Monitor | None, now: int) -> Monitor:
            if found is None or query_in(found.query) != query_in(sent.query):
                return new.planned(now)
            if found.enabled != sent.enabled:  # The ticks in between are not judged.
                return replace(sent, id=found.id, last_run=found.last_run).planned(now)
            edited = replace(found, query=sent.query, lead=sent.lead, grace=sent.grace)
            if (found.schedule, found.timezone) == (sent.schedule, sent.timezone):
                return edited.planned(found.tick - 1)
            return replace(edited, schedule=sent.schedule, timezone=sent.timezone).planned(now)

        return await self.save(sent.name, rule, expected, dry=dry)

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        """Note each run, so that it counts even if its request is gone by the check."""
        if not any(map(has_events, entries)) or not (matcher := (await self.registry.current()).matcher):
            return
        puts = (
            self.run_put(monitor.id, event.created, event.uuid, monitor.lead + monitor.grace)
            for entry in entries
            for event in events_in([entry])
            if not is_miss(event.milestone.error)
            for monitor in matcher.matching(event)
        )
        while group := list(itertools.islice(puts, _NOTED_AT_ONCE)):
            await self._store.write(group)

    def run_put(self, monitor: str, created: int, uuid: str, window: int) -> Put:
        ttl = (window + DAY) // SECOND + self._runtime.settings.journal_retention
        return Put(MONITOR_RUN, (monitor, -created), {"uuid": uuid}, self._runtime.clock(), ttl)

    async def noted_run(self, monitor: Monitor, first: int, last: int) -> int | None:
        """When the latest in a span was made."""
        rows = await self._store.scan(MONITOR_RUN, (monitor.id,), limit=1, start=Bound((-last,)), end=Bound((-first,)))
        return -rows[0]["recency"] if rows else None

    async def as_it_stands(self, monitor: Monitor) -> Monitor:
        """With the runs since its last check."""
        run = await self.noted_run(monitor, monitor.last_run or 0, self._runtime.clock())
        monitor = monitor if monitor.enabled else monitor.planned(self._runtime.clock())
        in_time = run is not None and monitor.tick - monitor.lead <= run <= monitor.tick + monitor.grace
        return replace(monitor, last_run=run or monitor.last_run, status=UP if in_time else monitor.status)
