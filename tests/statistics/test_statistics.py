import pytest

from activity_service.journal.log import Entry
from activity_service.statistics.counting import Counting
from activity_service.statistics.tables import STATISTIC
from activity_service.times import DAY, HOUR, MINUTE, SECOND, format_time, parse_time, system_clock
from activity_service.tracking.tables import REQUEST
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, fresh, path, refusal, update
from tests.web.marks import on_one_store

QUICK = {"settle_time": 0.6, "clock_skew": 0.1}
NOON = parse_time("2026-03-01T12:00:00Z")


async def report(api, **parameters):
    return answer(await api.get("/v1/stats", params={name.rstrip("_"): value for name, value in parameters.items()}))


def counts(shown):
    return [shown[name] for name in ("created", "succeeded", "failed", "canceled")]


def entry(stamp, event="created", duration=0):
    note = f'{{"milestones":[{{"event":"{event}","duration":{duration},"queue":"q"}}]}}'
    return Entry(0, stamp, "id", "request", "uuid", note, committed=True)


async def test_counts_are_exact_through_retries_and_failures_and_outlive_their_requests(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty, **QUICK)
    failure = faulty.fail("write", STATISTIC, after=True, times=2)
    faulty.unknown(REQUEST, applied=True, times=2)
    body = {"uuid": fresh(), "queue": "sync", "created": format_time(system_clock() - 100 * SECOND)}
    for _ in range(2):
        await api.post(REQUESTS, json=body)
        await update(api, body, state=2)
    await api.delete(path(body))
    await update(api, await create(api, queue="sync"), state=2, outcome="canceled")
    await create(api, timeout=0.1)
    await create(api, state=2)

    async def exact():
        reports = [await report(api, step=step) for step in ("minute", "hour", "day")]
        reports.append(await report(api, queue="sync"))
        return [counts(each["totals"]) for each in reports] == [[4, 2, 1, 1]] * 3 + [[2, 1, 0, 1]]

    await eventually(exact, timeout=30, every=0.3)
    assert failure.calls
    assert 50 <= (await report(api, queue="sync"))["totals"]["mean_duration"] < 60


async def test_entries_that_come_again_late_or_from_another_shard_are_counted_once(api, store):
    counting = Counting(api.service.runtime, api.service.reader)
    first, second = entry(NOON + 1), entry(NOON + 2, "failed", 3 * SECOND)
    await counting.consume(0, [first], NOON + 1)
    await counting.consume(0, [first, second], NOON + 5)
    await counting.consume(0, [first], NOON + 1)
    await counting.consume(1, [entry(NOON + 1, "succeeded", SECOND)], NOON + 1)
    for later in (2 * MINUTE, HOUR, 40 * DAY):
        await counting.consume(0, [entry(NOON + later)], NOON + later)
    minutes = await report(api, from_="2026-03-01T13:00:30+01:00", to="2026-03-01T12:03:00Z", step="minute", queue="q")
    assert [counts(bucket) for bucket in minutes["buckets"]] == [[1, 1, 1, 0], [0, 0, 0, 0], [1, 0, 0, 0]]
    assert (minutes["from"], minutes["totals"]["mean_duration"]) == (format_time(NOON), 2)
    hours = await report(api, from_=format_time(NOON), to=format_time(NOON + 2 * HOUR), step="hour")
    assert [bucket["created"] for bucket in hours["buckets"]] == [2, 1]
    year = await report(api, from_="2026-01-01T00:00:00Z", to="2027-01-01T00:00:00Z")
    assert (year["step"], len(year["buckets"]), counts(year["totals"])) == ("day", 365, [4, 1, 1, 0])


@on_one_store
async def test_year_by_day_takes_as_few_reads_as_an_hour_by_minute(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False)
    for span, step in ((HOUR, "minute"), (365 * DAY, "day")):
        faulty.calls.clear()
        await report(api, from_=format_time(NOON), to=format_time(NOON + span), step=step)
        assert (len(faulty.calls), faulty.count("scan", STATISTIC)) == (2, 1)


async def test_outage_longer_than_the_journal_is_reported_as_a_gap(serve):
    clock = ShiftedClock(2 * 86400)
    api = await serve(clock=clock)

    async def gaps():
        return (await report(api, step="day"))["gaps"]

    (gap,) = await eventually(gaps)
    assert parse_time(gap["from"]) < system_clock() < parse_time(gap["to"]) < clock()
    assert (await report(api, step="minute"))["gaps"] == []


@on_one_store
@pytest.mark.parametrize(
    ("query", "naming"),
    [
        ("step=week", "step"),
        ("from=2026-01-01T00:00:00", "from"),
        ("from=2026-02-01T00:00Z&to=2026-01-01T00:00Z", "later"),
        ("from=2020-01-01T00:00Z&step=minute", "2,000"),
        ("since=2026-01-01T00:00Z", "since"),
    ],
)
async def test_bad_span_is_refused(api, query, naming):
    refusal(await api.get(f"/v1/stats?{query}"), naming=naming)
