"""What is counted, and the steps of time by which it is."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import astuple

from activity_service.jsontext import dumps
from activity_service.statistics.tables import STATISTIC
from activity_service.store import Bound, Put, Row, Tables
from activity_service.times import DAY, HOUR, MINUTE

OVERALL = ""
"""In place of a queue's name."""


class Counts(Struct, frozen=True, omit_defaults=True):
    """A storage format."""

    created: int = 0
    succeeded: int = 0
    failed: int = 0
    canceled: int = 0
    duration: int = 0
    """Of all those that completed, together."""

    def __add__(self, other: "Counts") -> "Counts":
        return total((self, other))

    def at_least(self, other: "Counts") -> "Counts":
        return Counts(*map(max, astuple(self), astuple(other)))

    @property
    def completed(self) -> int:
        return self.succeeded + self.failed + self.canceled


def total(parts: Iterable[Counts]) -> Counts:
    return Counts(*map(sum, zip(*map(astuple, parts), strict=True)))


read_counts = msgspec.json.Decoder(Counts).decode


class Resolution(NamedTuple):
    name: str
    length: int
    period: int
    """The time that one partition covers."""

    def start_of(self, moment: int) -> int:
        return moment - moment % self.length

    def put(self, queue: str, moment: int, counts: Counts) -> Put:
        """Counts only grow, so their sum serves as the stamp: a writer who saw less can't put an old total back."""
        key = queue, self.name, moment // self.period, self.start_of(moment)
        return Put(STATISTIC, key, {"counts": dumps(counts)}, counts.created + counts.completed)

    async def read(self, store: Tables, queues: list[str], since: int, until: int) -> list[Row]:
        periods = range(since // self.period, (until - 1) // self.period + 1)
        start, end = Bound((since,)), Bound((until,), inclusive=False)
        most = self.period // self.length
        return await store.scan(STATISTIC, (queues, self.name, periods), limit=most, start=start, end=end)


RESOLUTIONS = {
    step.name: step
    for step in (
        Resolution("minute", MINUTE, DAY),
        Resolution("hour", HOUR, 32 * DAY),
        Resolution("day", DAY, 1024 * DAY),
    )
}
