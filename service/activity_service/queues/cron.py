"""Cron schedules, in UTC."""

from cronsim import CronSim, CronSimError

from activity_service.errors import Invalid, quoted
from activity_service.times import SECOND, to_datetime

_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


def next_tick(schedule: str, after: int) -> int:
    try:
        ticks = CronSim(_NICKNAMES.get(schedule.strip().lower(), schedule), to_datetime(after))
        return int(next(ticks).timestamp()) * SECOND
    except (CronSimError, ValueError, StopIteration) as error:
        cause = str(error).lower() if isinstance(error, CronSimError) else "it names no time that comes"
        raise Invalid(
            f"schedule: {quoted(schedule)} is no cron schedule ({cause}). "
            'Give minute, hour, day, month and weekday in UTC, as in "30 2 * * MON-FRI".'
        ) from None
