"""The metric that counts how requests end."""

from collections.abc import Iterable

from prometheus_client import Counter

from activity_service.tracking.notes import CREATED, Milestone
from activity_service.tracking.record import OUTCOMES

ENDED = Counter("activity_requests_ended", "Requests that this instance ended.", ["namespace", "queue", "outcome"])

MOST_QUEUES = 100
OTHERS = "(other)"


class QueueLabels:
    """Callers choose the names of queues, so only the first few that a process meets get a label of their own."""

    def __init__(self) -> None:
        self.known: set[str] = set()

    def of(self, queue: str) -> str:
        label = queue if not queue or queue in self.known or len(self.known) < MOST_QUEUES else OTHERS
        self.known.add(label)
        return label


class Outcomes:
    def __init__(self, namespace: str) -> None:
        self._namespace = namespace
        self._labels = QueueLabels()

    def count(self, milestones: Iterable[Milestone]) -> None:
        for milestone in milestones:
            known = len(self._labels.known)
            label = self._labels.of(milestone.queue or "")
            if len(self._labels.known) > known:  # Prometheus sees a first failure as a rise only if it saw the zero.
                for outcome in OUTCOMES:
                    ENDED.labels(self._namespace, label, outcome)
            if milestone.event != CREATED:
                ENDED.labels(self._namespace, label, milestone.event).inc()
