"""Schedules on the clock of a time zone."""

import pytest

from activity_service.errors import Invalid
from activity_service.queues.cron import next_tick
from activity_service.times import format_time, parse_time
from tests.tracking.calls import answer, moment, refusal


@pytest.mark.parametrize(
    ("schedule", "after", "ticks"),
    [
        # Berlin skips from 02:00 to 03:00 at 01:00 UTC on 29 March 2026, and repeats that hour on 25 October.
        ("30 2 * * *", "03-28T00:00", ["03-28T01:30", "03-29T01:00", "03-30T00:30"]),
        ("*/30 2 * * *", "03-28T12:00", ["03-29T01:00", "03-30T00:00"]),
        ("30 2 * * *", "10-24T12:00", ["10-25T00:30", "10-26T01:30"]),
        ("30 2 * * *", "10-25T01:10", ["10-26T01:30"]),
        ("0 */30 2 * * *", "10-24T12:00", ["10-25T00:00", "10-25T00:30", "10-26T01:00"]),
        ("@hourly", "10-24T23:30", ["10-25T00:00", "10-25T01:00", "10-25T02:00"]),
        ("*/30 */1 * * *", "10-25T00:10", ["10-25T00:30", "10-25T01:00", "10-25T01:30", "10-25T02:00"]),
        ("30 0-23 * * *", "10-25T00:10", ["10-25T00:30", "10-25T01:30", "10-25T02:30"]),
        ("30 * * * *", "03-29T00:00", ["03-29T00:30", "03-29T01:30"]),
    ],
)
def test_time_that_a_clock_change_skips_or_repeats_runs_once(schedule, after, ticks):
    tick, found = parse_time(f"2026-{after}:00Z"), []
    for _ in ticks:
        tick = next_tick(schedule, tick, "Europe/Berlin")
        found.append(format_time(tick)[5:16])
    assert found == ticks


async def test_trigger_follows_its_time_zone(api):
    trigger = {"schedule": "0 9 * * *", "request": {"queue": "sync"}}
    in_utc = answer(await api.put("/v1/triggers/t", json=trigger), 201)
    in_tokyo = answer(await api.put("/v1/triggers/t", json=trigger | {"timezone": "Asia/Tokyo"}))
    assert [(each["timezone"], moment(each["next_run"]).hour) for each in (in_utc, in_tokyo)] == [
        ("UTC", 9),
        ("Asia/Tokyo", 0),
    ]
    refusal(await api.put("/v1/triggers/t", json=trigger | {"timezone": "asia/tokio"}), naming="Asia/Tokyo")
    for name in ("../etc/passwd", "localtime", "\0"):
        refusal(await api.put("/v1/triggers/t", json=trigger | {"timezone": name}), naming="timezone")


@pytest.mark.parametrize("schedule", ["0 9 * * SAT-SUN", "0 22-2 * * *", "0 9 * NOV-FEB *"])
def test_range_that_wraps_around_is_refused_with_what_to_write(schedule):
    with pytest.raises(Invalid, match="write SAT,SUN for SAT-SUN"):
        next_tick(schedule, 0)
