"""The whole service, with no HTTP in it: the features of each namespace, and the background work for all."""

import asyncio
from collections.abc import Sequence
from functools import partial

from activity_service.access.namespaces import Namespaces
from activity_service.features import Features
from activity_service.feeds.inbox import Inbox
from activity_service.followers.followers import Duty, Followers, skipping
from activity_service.followers.rounds import Marker, Rounds
from activity_service.followers.sweep import Sweep
from activity_service.groups.chores import chores_duty
from activity_service.journal.checkpoints import NAME as JOURNAL
from activity_service.journal.log import Entry, Journal
from activity_service.journal.reader import JournalReader
from activity_service.ledger.scheduler import Ticks
from activity_service.notifications.senders import sending_duties
from activity_service.notifications.tables import MONITOR_INDEX
from activity_service.queues.gauges import gauges_duty
from activity_service.queues.tables import TRIGGER_INDEX
from activity_service.runtime import Runtime
from activity_service.statistics.counting import Counting
from activity_service.store import Row
from activity_service.store.namespaced import DEFAULT, by_namespace
from activity_service.tracking.deadlines import Deadlines
from activity_service.watch.tail import Tail

_LAST_WRITES_WITHIN = 2.0


class Service(Features):
    """Its own features are those of `default`. Another namespace's are made when they are first needed."""

    def __init__(self, runtime: Runtime) -> None:
        self.journal = Journal(runtime)
        self.tail = Tail(runtime, self.journal, self.of)
        self.namespaces = Namespaces(runtime, self.journal)
        deadlines = Deadlines(runtime, lambda name: self.of(name).repair)
        super().__init__(runtime, self.journal, self.tail, deadlines, partial(self.namespaces.is_enabled, DEFAULT))
        self._features: dict[str, Features] = {DEFAULT: self}
        self.reader = JournalReader(runtime, self.journal, self.of)
        self.reader.consumers += [Counting(runtime, self.reader).consume, self._consume]
        self.followers = Followers(runtime, self._duties())

    def of(self, namespace: str) -> Features:
        """They are kept for good, so ask only for a namespace that exists."""
        if namespace not in self._features:
            runtime, is_enabled = self.runtime.in_namespace(namespace), partial(self.namespaces.is_enabled, namespace)
            runtime.store.before_write = Marker(runtime)
            self._features[namespace] = Features(runtime, self.journal, self.tail, self.deadlines, is_enabled)
        return self._features[namespace]

    def start(self) -> None:
        if self.runtime.settings.followers:
            self.followers.start()

    async def stop(self) -> None:
        self.journal.stop_saving()
        self.tail.stop()
        for features in list(self._features.values()):
            await features.hub.presence.stop()
        await self.followers.stop()
        await self.runtime.tasks.finish(_LAST_WRITES_WITHIN)
        await self.feeds.close()  # The other namespaces use the same processes and connections.
        await self.notifications.close()

    def _duties(self) -> list[Duty]:
        runtime, of, is_enabled = self.runtime, self.of, self.namespaces.is_enabled
        rounds = Rounds(runtime, self.namespaces.names)
        runs = Ticks(runtime, TRIGGER_INDEX, ("schedules", "replanning"), lambda name: of(name).schedules, is_enabled)
        checks = Ticks(
            runtime,
            MONITOR_INDEX,
            ("monitors", "replanning:monitors"),
            lambda name: of(name).notifications.checks,
            is_enabled,
        )
        stages = (stage._replace(examine=partial(self._examine, at)) for at, stage in enumerate(self.stages))
        return [
            self.reader.duty,
            self.deadlines.duty,
            *runs.duties,
            Inbox(runtime, lambda name: of(name).feeds.fan_out).duty,
            gauges_duty(rounds, lambda name: of(name).survey),
            *self.finder.backfill.duties,
            *sending_duties(runtime, rounds, lambda name: of(name).notifications.senders),
            *checks.duties,
            chores_duty(runtime, lambda name: of(name).groups.chores),
            *(Sweep(runtime, stage).duty for stage in stages),
        ]

    async def _consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        groups: dict[str, list[Entry]] = {}
        for entry in entries:
            groups.setdefault(entry.namespace, []).append(entry)
        for namespace, own in groups.items():
            for consume in self.of(namespace).consumers:
                with skipping(JOURNAL, f"{namespace} in shard {shard}"):
                    await consume(shard, own, through)

    async def _examine(self, stage: int, rows: list[Row]) -> None:
        """A page of the sweep has rows of any namespace."""
        groups = by_namespace(self.stages[stage].table, rows) or {DEFAULT: []}
        await asyncio.gather(*(self.of(name).stages[stage].examine(own) for name, own in groups.items()))
