"""Reads the counts for a span of time. It reads one row for each bucket, however many requests that stands for."""

import asyncio

from activity_service.errors import Invalid, OverLimit
from activity_service.journal import checkpoints
from activity_service.jsontext import JsonObject
from activity_service.runtime import Runtime
from activity_service.statistics.counts import OVERALL, RESOLUTIONS, Counts, Resolution, read_counts, total
from activity_service.times import DAY, EARLIEST, HOUR, LATEST, SECOND, format_time

MAX_BUCKETS = 2000
_USUAL_SPANS = {"minute": HOUR, "hour": DAY, "day": 30 * DAY}


class Reports:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    async def report(
        self, since: int | None, until: int | None, step_name: str | None, queue: str | None
    ) -> JsonObject:
        """The span is widened to whole buckets."""
        until = self._runtime.clock() + 1 if until is None else until
        since = max(EARLIEST, until - _USUAL_SPANS[step_name or "hour"]) if since is None else since
        if since > until:
            raise Invalid("from: it is later than to, which is now unless it is given. Swap them.")
        step = RESOLUTIONS[step_name] if step_name else _fitting(until - since)
        starts = range(step.start_of(since), until, step.length)
        if len(starts) > MAX_BUCKETS:
            raise OverLimit(
                f"from, to: they span {len(starts):,} {step.name}s, and the limit is {MAX_BUCKETS:,}. "
                "Use a longer step or a shorter span."
            )
        since, until = starts.start, starts.start + len(starts) * step.length
        rows, gaps = await asyncio.gather(
            step.read(self._runtime.store, [queue or OVERALL], since, until),
            checkpoints.gaps(self._runtime.store, since, until),
        )
        found = {row["start"]: read_counts(row["counts"]) for row in rows}
        nothing = _show(Counts())
        return {
            "from": format_time(since),
            "to": format_time(min(LATEST, until)),
            "step": step.name,
            "queue": queue,
            "totals": _show(total(found.values())),
            "buckets": [{"start": format_time(at), **(_show(found[at]) if at in found else nothing)} for at in starts],
            "gaps": [{"from": format_time(start), "to": format_time(end)} for start, end in gaps],
        }


def _fitting(span: int) -> Resolution:
    return next((step for step in RESOLUTIONS.values() if span <= 180 * step.length), RESOLUTIONS["day"])


def _show(counts: Counts) -> JsonObject:
    return {
        "created": counts.created,
        "succeeded": counts.succeeded,
        "failed": counts.failed,
        "canceled": counts.canceled,
        "mean_duration": round(counts.duration / counts.completed / SECOND, 6) if counts.completed else None,
    }
