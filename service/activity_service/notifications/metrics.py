"""The metrics of deliveries. Their label is a webhook's name, of which there is a limited number."""

from collections.abc import Sequence

from prometheus_client import Counter, Gauge

from activity_service.jsontext import JsonObject
from activity_service.notifications.deliveries import PENDING, Delivery
from activity_service.store.namespaced import unqualified

TRIES = Counter(
    "activity_webhook_tries", "Tries to deliver an event, by what came of them.", ["namespace", "webhook", "result"]
)
BACKLOG = Gauge(
    "activity_webhook_backlog", "Pending deliveries.", ["namespace", "webhook"], multiprocess_mode="livemostrecent"
)

CHECKPOINT = "webhook_backlog"
_reported: set[str] = set()


def count_try(namespace: str, webhook: str, after: Delivery) -> None:
    TRIES.labels(namespace, webhook, "retrying" if after.status == PENDING else after.status).inc()


def report_backlogs(checkpoints: Sequence[JsonObject]) -> None:
    backlogs = {name: count for each in checkpoints for name, count in each.get(CHECKPOINT, {}).items()}
    _reported.update(backlogs)
    for name in _reported:
        BACKLOG.labels(*unqualified(name)).set(backlogs.get(name, 0))
