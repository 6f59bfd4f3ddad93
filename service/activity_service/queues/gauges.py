"""The duty that measures every queue, and the metrics that show it."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence

from prometheus_client import Gauge

from activity_service.followers.followers import Duty
from activity_service.followers.leases import ShardLease
from activity_service.followers.rounds import Rounds
from activity_service.jsontext import JsonObject
from activity_service.queues.depths import Depths
from activity_service.queues.pauses import Pauses
from activity_service.runtime import Runtime
from activity_service.store.namespaced import DEFAULT, qualified, unqualified
from activity_service.times import SECOND
from activity_service.tracking.index.catalog import Catalog
from activity_service.tracking.outcomes import MOST_QUEUES, OTHERS, QueueLabels

_QUEUE = "namespace", "queue"
JOBS = Gauge("activity_queue_jobs", "Jobs in a queue.", [*_QUEUE, "status"], multiprocess_mode="livemostrecent")
OLDEST = Gauge(
    "activity_queue_oldest_ready_seconds",
    "How long the oldest job that is due has waited.",
    _QUEUE,
    multiprocess_mode="livemostrecent",
)
PAUSED = Gauge("activity_queue_paused", "1 if a queue is paused.", _QUEUE, multiprocess_mode="livemostrecent")

NAME = "queues"
_BLOCKED = "queues:blocked"  # Release 1.1 reads the checkpoint NAME too, and fails on a longer measure.
_EVERY = 15.0
_REST = 9  # It rests this many times as long as it works.
_STATUSES = ("ready", "delayed", "running", "blocked")

_Measure = Sequence[float]
"""The oldest wait; 1 if it is paused; and the jobs in each of `_STATUSES`. It is stored in a checkpoint."""
_EMPTY: _Measure = (0, 0, 0, 0, 0, 0)

_labels: dict[str, QueueLabels] = defaultdict(QueueLabels)


def gauges_duty(rounds: Rounds, survey_of: Callable[[str], "Survey"]) -> Duty:
    """One follower measures. Its checkpoint holds the figures, so that every follower reports the same."""

    async def measure(lease: ShardLease) -> bool:
        found = await rounds.make(NAME, lease, lambda namespace: survey_of(namespace).measures())
        kept = {qualified(namespace, queue): each for namespace, of in found.items() for queue, each in of.items()}
        lease.checkpoints[NAME] = {queue: each[:-1] for queue, each in kept.items()}
        lease.checkpoints[_BLOCKED] = {queue: each[-1] for queue, each in kept.items() if each[-1]}
        return False

    return Duty(NAME, _EVERY, measure, alone=True, timed=False, report=_report)


class Survey:
    def __init__(self, runtime: Runtime, catalog: Catalog, depths: Depths, pauses: Pauses) -> None:
        self._runtime = runtime
        self._catalog = catalog
        self._depths = depths
        self._pauses = pauses

    async def measures(self) -> dict[str, _Measure]:
        """Outside `default` the empty queues are left out, so that a namespace with no work is left alone."""
        paused = await self._pauses.names()
        measures: dict[str, _Measure] = dict.fromkeys(paused, (0, 1, 0, 0, 0, 0))
        async for queue in self._queues():
            working = self._runtime.uptime()
            depth = await self._depths.of(queue)
            oldest = depth.oldest_ready_seconds or 0
            measures[queue] = oldest, int(queue in paused), depth.ready, depth.delayed, depth.running, depth.blocked
            await asyncio.sleep(min(_EVERY, _REST * (self._runtime.uptime() - working) / SECOND))
        worst = sorted(measures, key=lambda queue: tuple(measures[queue]), reverse=True)
        rest = {OTHERS: _combined([measures[queue] for queue in worst[MOST_QUEUES:]])} if worst[MOST_QUEUES:] else {}
        kept = {queue: measures[queue] for queue in worst[:MOST_QUEUES]} | rest
        return {queue: each for queue, each in kept.items() if any(each) or self._runtime.namespace == DEFAULT}

    async def _queues(self) -> AsyncIterator[str]:
        after = None
        while names := await self._catalog.queues(after, MOST_QUEUES):
            for after in names:
                yield after


def _combined(measures: Sequence[_Measure]) -> _Measure:
    """A paused queue's wait is left out, so that it can't pass for a stuck queue among the others."""
    if len(measures) == 1:
        return measures[0]
    oldest = max((each[0] for each in measures if not each[1]), default=0)
    return oldest, 0, *(sum(each[at] for each in measures) for at in range(2, len(_EMPTY)))


def _report(checkpoints: Sequence[JsonObject]) -> None:
    measures: dict[tuple[str, str], list[_Measure]] = {
        (namespace, label): [] for namespace, labels in _labels.items() for label in labels.known
    }
    blocked = checkpoints[0].get(_BLOCKED, {})
    for stored, measure in checkpoints[0].get(NAME, {}).items():
        namespace, queue = unqualified(stored)
        measures.setdefault((namespace, _labels[namespace].of(queue)), []).append((*measure, blocked.get(stored, 0)))
    for labels, each in measures.items():
        oldest, paused, *counts = _combined(each)
        OLDEST.labels(*labels).set(oldest)
        PAUSED.labels(*labels).set(paused)
        for status, count in zip(_STATUSES, counts, strict=True):
            JOBS.labels(*labels, status).set(count)
