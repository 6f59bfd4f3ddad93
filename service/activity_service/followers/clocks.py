"""Notices wrong clocks, and tells who is alive without trusting any."""

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import structlog
from prometheus_client import Counter, Gauge

from activity_service.followers.leases import LEASE_TIME
from activity_service.runtime import Runtime
from activity_service.times import SECOND

K = TypeVar("K")

log = structlog.get_logger()

FAULTS = Counter("activity_clock_faults", "Times that a follower met the traces of a wrong clock.")
DIFFERENCE = Gauge(
    "activity_clock_difference_seconds",
    "The largest difference between this instance's clock and another follower's.",
    multiprocess_mode="livemax",
)


def report_fault(sign: str, by: int, **context: object) -> None:
    FAULTS.inc()
    log.warning("A clock is wrong, or was. Check time synchronisation", sign=sign, seconds=by / SECOND, **context)


class _Sighting(NamedTuple):
    until: int
    since: int
    """The uptime at which it first had this value."""
    ahead: int
    """By how much, at least, its writer's clock was ahead of ours. Negative if it was behind."""


class Renewals(Generic[K]):
    """Times that their owners keep renewing. One that stands still has run out, however far ahead it lies."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._seen: dict[K, _Sighting] = {}

    def alive(self, untils: Mapping[K, int]) -> set[K]:
        now, uptime = self._runtime.clock(), self._runtime.uptime()
        self._seen = {owner: self._sight(owner, until, now, uptime) for owner, until in untils.items()}
        return {owner for owner, seen in self._seen.items() if now <= seen.until and uptime <= seen.since + LEASE_TIME}

    def largest_difference(self) -> int:
        recent = self._runtime.uptime() - LEASE_TIME
        return max((abs(seen.ahead) for seen in self._seen.values() if seen.since >= recent), default=0)

    def _sight(self, owner: K, until: int, now: int, uptime: int) -> _Sighting:
        last = self._seen.get(owner)
        if last and last.until == until:
            return last
        written = until - LEASE_TIME
        earliest = now - (uptime - last.since) - LEASE_TIME if last else written
        return _Sighting(until, uptime, written - now if written > now else min(0, written - earliest))


class ClockWatch:
    """Reports a step of this instance's clock, and a difference from the other followers' once it begins."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._tolerance = runtime.skew + SECOND
        self._offset: int | None = None
        self._differing = False

    def check(self, difference: int) -> None:
        last, self._offset = self._offset, self._runtime.clock() - self._runtime.uptime()
        if last is not None and abs(self._offset - last) > self._tolerance:
            report_fault("this instance's clock jumped", self._offset - last)
        DIFFERENCE.set(difference / SECOND)
        if difference > self._tolerance and not self._differing:
            report_fault("another follower's clock differs from this one's", difference)
        self._differing = difference > self._tolerance
