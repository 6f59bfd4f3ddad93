"""The spans of time into which an index's complete keys are split, by their requests' creation. A storage format.

A day is named by its number. A shorter period has a negative name, which is lower the later it ends. So the two kinds
share a column, and a scan of the shorter ones gives the newest first.
"""

from activity_service.times import DAY, EARLIEST, HOUR, MINUTE, SECOND, day_number, day_start

LENGTHS = (DAY, HOUR, 5 * MINUTE, 15 * SECOND)
"""By level."""

_LEVELS = 8
_PAST_THE_DAYS = 2**32


def period_of(moment: int, level: int) -> int:
    if not level:
        return day_number(moment)
    length = LENGTHS[level]
    return _name((moment // length + 1) * length, level)


def span_of(period: int) -> range:
    if period > 0:
        return range(day_start(period), day_start(period + 1))
    seconds, level = divmod(-period - _PAST_THE_DAYS, _LEVELS)
    end = EARLIEST + seconds * SECOND
    return range(end - LENGTHS[level], end)


def shorter_between(first: int, last: int) -> tuple[int, int]:
    """The lowest and the highest name of a shorter period that meets this span. Not all between them do."""
    return _name(span_of(period_of(last, 1)).stop, _LEVELS - 1), _name(first, 0)


def _name(end: int, level: int) -> int:
    return -(_PAST_THE_DAYS + (end - EARLIEST) // SECOND * _LEVELS + level)
