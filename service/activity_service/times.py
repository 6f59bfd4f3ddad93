"""Time is whole microseconds since 1970 everywhere inside, and RFC 3339 outside."""

import re
import time
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Annotated

from msgspec import Meta

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

Clock = Callable[[], int]
CursorTime = Annotated[int, Meta(ge=-(2**62), le=2**62)]
"""A time in a caller's cursor, checked to fit a column."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EPOCH_DAY = _EPOCH.toordinal()
EARLIEST = (1 - _EPOCH_DAY) * DAY
LATEST = (date.max.toordinal() + 1 - _EPOCH_DAY) * DAY - 1

# `datetime.fromisoformat` lacks ordinal dates, 24:00 and leap seconds, and misreads a fraction of a minute.
_ISO_8601 = re.compile(
    r"""(?: (?P<year>\d{4})-?(?P<ordinal>\d{3}) | (?P<date>\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d)) )
        (?: [T ](?P<hour>\d\d) (?::?(?P<minute>[0-5]\d) (?::?(?P<second>[0-5]\d|60))? )? (?:[.,](?P<fraction>\d+))?
            (?P<offset> Z | [ ]?(?P<sign>[-+\u2212 ])(?P<hours>[01]\d|2[0-3]) (?::?(?P<minutes>[0-5]\d))? )?
        )?""",
    re.VERBOSE | re.ASCII,
)


def system_clock() -> int:
    return time.time_ns() // 1000


def micros(seconds: float) -> int:
    return round(seconds * SECOND)


def day_number(moment: int) -> int:
    """The UTC day, counted from 1 on 0001-01-01."""
    return moment // DAY + _EPOCH_DAY


def day_start(day: int) -> int:
    return (day - _EPOCH_DAY) * DAY


def to_datetime(moment: int) -> datetime:
    return _EPOCH + timedelta(microseconds=moment)


def format_time(moment: int) -> str:
    return f"{_format_second(moment // SECOND)}.{moment % SECOND:06d}Z"


@lru_cache(maxsize=1024)
def _format_second(second: int) -> str:
    return to_datetime(second * SECOND).isoformat()[:-6]


def format_optional(moment: int | None) -> str | None:
    return None if moment is None else format_time(moment)


def parse_time(text: str) -> int:
    """Read any ISO 8601 time with an offset. A space may stand for the `+` that a query string lost."""
    match = _ISO_8601.fullmatch(text.strip().upper())
    if not match:
        raise ValueError("is not an ISO 8601 time; write it like 2026-03-01T12:00:00Z")
    if not match["offset"]:
        raise ValueError("has no offset and so is ambiguous; give a time that ends in Z or an offset such as +02:00")
    offset = int(match["hours"] or 0) * HOUR + int(match["minutes"] or 0) * MINUTE
    moment = day_start(_day(match)) + _time_of_day(match) + (offset if match["sign"] in ("-", "\u2212") else -offset)
    if not EARLIEST <= moment <= LATEST:
        raise ValueError("is outside the years 1 to 9999")
    return moment


def _day(match: re.Match[str]) -> int:
    try:
        if match["date"]:
            return date.fromisoformat(match["date"]).toordinal()
        year = int(match["year"])
        day = date(year, 1, 1) + timedelta(days=int(match["ordinal"]) - 1)
        if day.year == year:
            return day.toordinal()
    except (ValueError, OverflowError):
        pass
    raise ValueError("names a day that is not in the calendar")


def _time_of_day(match: re.Match[str]) -> int:
    smallest_unit = SECOND if match["second"] else MINUTE if match["minute"] else HOUR
    elapsed = int(match["hour"]) * HOUR + int(match["minute"] or 0) * MINUTE + int(match["second"] or 0) * SECOND
    elapsed += int(Decimal("0." + (match["fraction"] or "0")[:18]) * smallest_unit)
    if int(match["hour"]) >= 24 and elapsed != DAY:
        raise ValueError("names an hour past 24:00")
    return elapsed
