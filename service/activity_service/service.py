"""Every feature, wired together, with no HTTP in it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from activity_service.feeds.feature import Feeds
from activity_service.feeds.tables import FEED_ENTRY_KEYS
from activity_service.followers.followers import Followers
from activity_service.followers.sweep import Stage, Sweep, in_turn
from activity_service.journal.log import Journal
from activity_service.journal.reader import JournalReader
from activity_service.ledger.rebuild import PAGE, Rebuild
from activity_service.live.connections import Hub
from activity_service.live.queries import LiveLists, QueryTopic
from activity_service.live.records import RequestTopic, ValueTopic
from activity_service.live.topics import Topic, Topics
from activity_service.live.values import Values
from activity_service.notifications.feature import Notifications
from activity_service.queues.claims import Claims
from activity_service.queues.depths import Depths
from activity_service.queues.gauges import QueueGauges
from activity_service.queues.retries import Retries
from activity_service.queues.schedules import Schedules
from activity_service.queues.tables import TRIGGER_INDEX
from activity_service.queues.triggers import Triggers
from activity_service.runtime import Runtime
from activity_service.statistics.counting import Counting
from activity_service.statistics.reports import Reports
from activity_service.tracking import notes
from activity_service.tracking.deadlines import Deadlines
from activity_service.tracking.index.effects import rebuild_of
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.index.retire import Retiring
from activity_service.tracking.search.finder import Finder
from activity_service.tracking.tables import ENTITY_LOCK, INDEX_DAY, INDEX_NAME, REQUEST, REQUEST_INDEX
from activity_service.tracking.tracker import Tracker
from activity_service.tracking.waiting import Waiter
from activity_service.users.users import Users
from activity_service.watch.changes import Changes
from activity_service.watch.tail import Tail

_LAST_WRITES_WITHIN = 2.0


class Service:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.journal = Journal(runtime)
        self.tracker = Tracker(runtime, self.journal)
        self.repair = Repair(runtime, self.tracker.ledger, self.tracker.lines)
        deadlines = Deadlines(runtime, self.tracker.ledger, self.repair)
        self.finder = Finder(runtime, self.tracker, self.repair, deadlines)
        self.tail = Tail(runtime, self.journal)
        changes = Changes(runtime, self.tail, self.tracker.ledger)
        self.waiter = Waiter(runtime, self.tracker, changes)

        self.users = Users(runtime, self.journal)
        self.values = Values(runtime, self.journal)
        self.feeds = Feeds(runtime, self.journal, self.tail, self.tracker, self.users)
        topics: dict[str, Callable[[str], Topic]] = {
            "request:": partial(RequestTopic, runtime, changes),
            "query:": partial(QueryTopic, LiveLists(runtime, changes, self.finder)),
            "value:": partial(ValueTopic, runtime, Changes(runtime, self.tail, self.values.ledger)),
            **self.feeds.topics,
        }
        self.hub = Hub(runtime, Topics(topics))

        self.claims = Claims(runtime, self.tracker, self.repair, changes)
        self.triggers = Triggers(runtime, self.journal, self.tracker)
        schedules = Schedules(runtime, self.triggers, self.tracker, self.finder)
        self.retries = Retries(self.tracker, self.triggers)
        self.depths = Depths(runtime, self.tracker.ledger)
        gauges = QueueGauges(runtime, self.tracker.catalog, self.depths, self.claims.pauses)
        self.reports = Reports(runtime)

        self.notifications = Notifications(runtime, self.tracker, self.finder)

        settlers = {notes.KIND: self.repair.settle, self.values.ledger.kind.name: self.values.ledger.settle}
        self.reader = JournalReader(runtime, self.journal, settlers)
        self.reader.consumers += [Counting(runtime, self.reader).consume, self.feeds.consume]
        self.reader.consumers += self.notifications.consumers

        self.rebuilds: list[Rebuild[Any]] = [
            rebuild_of(runtime, self.tracker.ledger, self.tracker.catalog),
            schedules.rebuild,
            self.notifications.rebuild,
        ]
        retiring, lines = Retiring(runtime, self.repair), self.tracker.lines
        stages = [
            Stage(REQUEST_INDEX, self.repair.check),
            Stage(REQUEST, in_turn(self.rebuilds[0].mend, lines.adopt_all), PAGE),
            *(Stage(rebuild.table, rebuild.mend, PAGE) for rebuild in self.rebuilds[1:]),
            *(Stage(table, partial(retiring.retire, table)) for table in (INDEX_DAY, INDEX_NAME)),
            Stage(ENTITY_LOCK, in_turn(self.tracker.locks.tidy, lines.advance_all)),
            Stage(self.users.locks.table, self.users.locks.tidy),
            Stage(TRIGGER_INDEX, schedules.strays.check),
            Stage(FEED_ENTRY_KEYS, self.feeds.entries.sweep),
            *self.notifications.stages,
        ]
        duties = [self.reader.duty, deadlines.duty, schedules.duty, schedules.replanning, self.feeds.duty]
        duties += [gauges.duty, *self.finder.backfill.duties, *self.notifications.duties]
        self.followers = Followers(runtime, [*duties, *(Sweep(runtime, stage).duty for stage in stages)])

    def start(self) -> None:
        if self.runtime.settings.followers:
            self.followers.start()

    async def stop(self) -> None:
        self.journal.stop_saving()
        self.tail.stop()
        await self.hub.presence.stop()
        await self.followers.stop()
        await self.runtime.tasks.finish(_LAST_WRITES_WITHIN)
        await self.feeds.close()
        await self.notifications.close()
