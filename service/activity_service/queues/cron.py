"""Cron schedules, on the clock of a time zone."""

import difflib
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError

from activity_service.errors import Invalid, quoted
from activity_service.times import SECOND, to_datetime

UTC = "UTC"

_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


def next_tick(schedule: str, after: int, timezone: str = UTC) -> int:
    try:
        times = _times(_NICKNAMES.get(schedule.strip().lower(), schedule), to_datetime(after), ZoneInfo(timezone))
        return next(tick for time in times if (tick := int(time.timestamp()) * SECOND) > after)
    except (CronSimError, ValueError, StopIteration) as error:
        cause = str(error).lower() if isinstance(error, CronSimError) else "it names no time that comes"
        advice = 'Give minute, hour, day, month and weekday, as in "30 2 * * MON-FRI".'
        if "-" in schedule:
            advice += " A range can't wrap around: write SAT,SUN for SAT-SUN, and 22-23,0-2 for 22-2."
        raise Invalid(f"schedule: {quoted(schedule)} is no cron schedule ({cause}). {advice}") from None


def require_timezone(name: str) -> str:
    if name not in _timezones():
        (example,) = difflib.get_close_matches(name.title(), _timezones(), n=1) or ["Europe/Berlin"]
        raise Invalid(f"timezone: {quoted(name)} is not known. Use an IANA name, such as {example}.")
    return name


@cache
def _timezones() -> set[str]:
    return available_timezones() - {"localtime"}  # That one differs from machine to machine.


def _times(expression: str, after: datetime, zone: ZoneInfo) -> Iterator[datetime]:
    """A schedule for every hour follows real time. Any other names times on the clock, and each of them comes once."""
    local = after.astimezone(zone)
    if len(CronSim(expression, local).hours) == 24:
        *smaller, _, day, month, weekday = expression.split()
        return CronSim(" ".join([*smaller, "*", day, month, weekday]), local)
    return (_first_moment(time, zone) for time in CronSim(expression, local.replace(tzinfo=None, fold=0)))


def _first_moment(time: datetime, zone: ZoneInfo) -> datetime:
    """At which the clock shows this time, or has skipped it."""
    while datetime.fromtimestamp(time.replace(tzinfo=zone).timestamp(), zone).replace(tzinfo=None) != time:
        time = time.replace(second=0) + timedelta(minutes=1)
    return time.replace(tzinfo=zone)
