"""The metrics of outcomes and of queues."""

from collections import defaultdict

import pytest
from prometheus_client import REGISTRY

from activity_service.queues import gauges
from activity_service.tracking import outcomes
from tests.queues.calls import claim
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import answer, create, fresh, update


@pytest.fixture(autouse=True)
def few_labels(monkeypatch):
    monkeypatch.setattr(outcomes, "MOST_QUEUES", 2)
    monkeypatch.setattr(gauges, "_labels", defaultdict(outcomes.QueueLabels))


def sample(name, **labels):
    return REGISTRY.get_sample_value(f"activity_{name}", labels | {"namespace": "default"})


def failures(queue):
    return sample("requests_ended_total", queue=queue, outcome="failed")


async def test_outcomes_are_counted_once_under_a_bounded_set_of_labels(api):
    queues, others = [fresh() for _ in range(4)], failures("(other)") or 0
    jobs = [await create(api, queue=queue) for queue in queues]
    assert failures(queues[0]) == 0
    for job in jobs * 2:
        await update(api, job, state=2, outcome="failed")
    assert [*map(failures, queues), failures("(other)") - others] == [1, 1, None, None, 2]


async def test_followers_report_each_queue_and_sum_those_past_the_bound(serve):
    clock, queues = ShiftedClock(), [fresh() for _ in range(4)]
    api = await serve(clock=clock, followers=False)
    for queue in (queues[0], *queues):
        await create(api, queue=queue)
        clock.advance(100)
    await claim(api, queues[0], lease=1000)
    answer(await api.put(f"/v1/queues/{queues[1]}", json={"paused": True}))
    await serve(clock=clock)

    await eventually(lambda: sample("queue_jobs", queue=queues[0], status="running") == 1)
    assert [sample("queue_jobs", queue=queue, status="ready") for queue in (*queues, "(other)")] == [
        1,
        1,
        None,
        None,
        2,
    ]
    assert [sample("queue_paused", queue=queue) for queue in queues[:2]] == [0, 1]
    waits = [sample("queue_oldest_ready_seconds", queue=queue) // 100 for queue in (*queues[:2], "(other)")]
    assert waits == [4, 3, 2]
