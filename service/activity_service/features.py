"""The features of one namespace, wired together."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from activity_service.access.guard import Keyring
from activity_service.feeds.feature import Feeds
from activity_service.feeds.tables import FEED_ENTRY_KEYS
from activity_service.followers.sweep import Stage, in_turn
from activity_service.groups.feature import Groups
from activity_service.journal.log import Journal
from activity_service.journal.reader import Consumer
from activity_service.ledger.rebuild import PAGE
from activity_service.live.connections import Hub
from activity_service.live.queries import LiveLists, QueryTopic
from activity_service.live.records import RequestTopic, ValueTopic
from activity_service.live.topics import Topic, Topics
from activity_service.live.values import Values
from activity_service.notifications.feature import Notifications
from activity_service.notifications.tables import MONITOR
from activity_service.queues.claims import Claims
from activity_service.queues.depths import Depths
from activity_service.queues.gauges import Survey
from activity_service.queues.retries import Retries
from activity_service.queues.schedules import Schedules
from activity_service.queues.tables import TRIGGER, TRIGGER_INDEX
from activity_service.queues.triggers import Triggers
from activity_service.request_logs.logs import Logs
from activity_service.request_logs.tables import CHUNK_SIZES, LOG_KEYS
from activity_service.runtime import Runtime
from activity_service.statistics.reports import Reports
from activity_service.store import Row, Table
from activity_service.store.namespaced import LISTED
from activity_service.tracking import notes
from activity_service.tracking.deadlines import Deadlines
from activity_service.tracking.index.effects import rebuild_of
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.index.retire import Retiring
from activity_service.tracking.search.finder import Finder
from activity_service.tracking.search.newest import Searcher
from activity_service.tracking.tables import ENTITY_LOCK, INDEX_DAY, INDEX_NAME, REQUEST, REQUEST_INDEX, SLOTS
from activity_service.tracking.tracker import Tracker
from activity_service.tracking.waiting import Waiter
from activity_service.users.users import Users
from activity_service.watch.changes import Changes
from activity_service.watch.tail import Tail


class Features:
    """They start nothing and hold next to nothing, so a namespace that nobody uses costs only these objects."""

    def __init__(
        self,
        runtime: Runtime,
        journal: Journal,
        tail: Tail,
        deadlines: Deadlines,
        is_enabled: Callable[[], Awaitable[bool]],
    ) -> None:
        self.runtime = runtime
        self.deadlines = deadlines
        self.keyring = Keyring(runtime, journal)
        self.tracker = tracker = Tracker(runtime, journal)
        self.repair = Repair(runtime, tracker.ledger, tracker.lines)
        journal.settlers[runtime.namespace, notes.KIND] = self.repair.settle
        self.finder = Finder(runtime, tracker, self.repair, deadlines)
        self.searcher = Searcher(runtime, self.finder, tracker.ledger)
        self.changes = changes = Changes(runtime, tail, tracker.ledger)
        self.logs = Logs(runtime, journal, tracker.ledger)
        self.appends = Changes(runtime, tail, self.logs.ledger)
        self.waiter = Waiter(runtime, tracker, changes)

        self.users = Users(runtime, journal)
        self.values = Values(runtime, journal)
        self.feeds = Feeds(runtime, journal, tail, tracker, self.users)
        topics: dict[str, Callable[[str], Topic]] = {
            "request:": partial(RequestTopic, runtime, changes),
            "query:": partial(QueryTopic, LiveLists(runtime, changes, self.finder)),
            "value:": partial(ValueTopic, runtime, Changes(runtime, tail, self.values.ledger)),
            **self.feeds.topics,
        }
        self.hub = Hub(runtime, Topics(topics))

        self.claims = Claims(runtime, tracker, self.repair, changes)
        self.triggers = Triggers(runtime, journal, tracker)
        self.schedules = Schedules(runtime, self.triggers, tracker, self.finder)
        self.groups = Groups(runtime, tracker)
        self.retries = Retries(tracker, self.triggers, self.groups.retries.terms)
        self.depths = Depths(runtime, tracker.ledger)
        self.survey = Survey(runtime, tracker.catalog, self.depths, self.claims.pauses)
        self.reports = Reports(runtime)
        self.notifications = Notifications(runtime, tracker, self.finder, is_enabled)

        self.consumers: list[Consumer] = [self.feeds.consume, *self.notifications.consumers, *self.groups.consumers]
        self.rebuilds: dict[Table, Callable[[Sequence[Row]], Awaitable[int]]] = {
            REQUEST: rebuild_of(runtime, tracker.ledger, tracker.catalog).mend,
            TRIGGER: self.schedules.rebuild.mend,
            MONITOR: self.notifications.checks.rebuild.mend,
            LISTED: self._mend_listed,
        }
        """For each table of records, what writes their missing keys again, and counts those."""
        self.stages = self._stages()

    def _stages(self) -> list[Stage]:
        retiring, lines = Retiring(self.runtime, self.repair), self.tracker.lines
        return [
            Stage(REQUEST_INDEX, self.repair.check),
            Stage(REQUEST, in_turn(self.rebuilds[REQUEST], lines.adopt_all, self.groups.chores.sweep_groups), PAGE),
            *(Stage(table, self.rebuilds[table], PAGE) for table in (TRIGGER, MONITOR, LISTED)),
            *(Stage(table, partial(retiring.retire, table)) for table in (INDEX_DAY, INDEX_NAME)),
            Stage(ENTITY_LOCK, in_turn(self.tracker.locks.tidy, lines.advance_all)),
            Stage(self.users.locks.table, self.users.locks.tidy),
            Stage(TRIGGER_INDEX, self.schedules.strays.check),
            Stage(FEED_ENTRY_KEYS, self.feeds.entries.sweep),
            *self.notifications.stages,
            Stage(SLOTS, self.tracker.slots.advance_all, PAGE),
            *self.groups.stages,
            *(Stage(table, partial(self.logs.sweep, table)) for table in (LOG_KEYS, CHUNK_SIZES)),
        ]

    async def _mend_listed(self, rows: Sequence[Row]) -> int:
        return await self.rebuilds[MONITOR]([row for row in rows if row["kind"] == MONITOR.name])
