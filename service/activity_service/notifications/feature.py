"""The parts of notifications, joined."""

from collections.abc import Awaitable, Callable

from activity_service.followers.sweep import Stage
from activity_service.notifications.checks import Checks
from activity_service.notifications.deliveries import Deliveries
from activity_service.notifications.digests import Digests
from activity_service.notifications.dispatch import Dispatch
from activity_service.notifications.monitors import Monitors
from activity_service.notifications.senders import Senders
from activity_service.notifications.tables import DELIVERY, MONITOR_INDEX
from activity_service.notifications.webhooks import Webhooks
from activity_service.runtime import Runtime
from activity_service.tracking.search.finder import Finder
from activity_service.tracking.tracker import Tracker


class Notifications:
    def __init__(
        self, runtime: Runtime, tracker: Tracker, finder: Finder, is_enabled: Callable[[], Awaitable[bool]]
    ) -> None:
        self.webhooks = Webhooks(runtime, tracker.journal, tracker.ledger)
        self.deliveries = Deliveries(runtime)
        self.digests = Digests(runtime, self.webhooks, self.deliveries, tracker.ledger)
        self.senders = Senders(runtime, self.webhooks, self.deliveries, tracker.ledger, self.digests, is_enabled)
        dispatch = Dispatch(runtime, self.webhooks, self.deliveries, self.senders)
        tracker.ledger.listeners.append(dispatch.committed_here)

        self.monitors = Monitors(runtime, tracker.journal)
        self.checks = checks = Checks(runtime, self.monitors, tracker, finder)

        self.consumers = [dispatch.consume, self.monitors.consume]
        self.stages = [
            Stage(MONITOR_INDEX, checks.strays.check),
            Stage(DELIVERY, self.deliveries.restore_timers),
        ]

    async def close(self) -> None:
        await self.senders.poster.close()
