"""How long such work usually takes. The dashboard goes by the same rule."""

import statistics
from typing import NamedTuple

from activity_service.cli.display import span, value_at
from activity_service.client import ActivityError, AsyncClient, Request
from activity_service.client.models import JsonObject

_LOOKED_AT, _MOST, _FEWEST = 100, 20, 3
_LEAST_OVER = 10


class Usual(NamedTuple):
    seconds: float
    successes: int
    far_over: bool

    def __str__(self) -> str:
        mark = " This one is FAR OVER that." if self.far_over else ""
        return f"{span(self.seconds)}, the median of the latest {self.successes} successes.{mark}"


async def usual_for(service: AsyncClient, request: Request) -> Usual | None:
    """From the latest successes with the same indexed values, in the same queue."""
    values = _indexed_values(request)
    whole = (index for index in _indices(request) if all(isinstance(values[path], str | int | float) for path in index))
    query: JsonObject = {f"data.{path}": values[path] for path in max(whole, key=len, default=())}
    query |= {"queue": request.queue} if request.queue else {}
    if not query:
        return None
    try:
        page = await service.call("GET", "/v1/search", None, query | {"in_flight": False, "limit": _LOOKED_AT})
    except ActivityError:  # It is only advice. An older service, for one, has no search.
        return None
    durations = [
        each.duration.total_seconds()
        for each in map(Request.of, page["items"])
        if each.outcome == "succeeded" and each.uuid != request.uuid and each.queue == request.queue
        if all(value_at(each.data, path) == value for path, value in values.items())
    ][:_MOST]
    if len(durations) < _FEWEST:
        return None
    median = statistics.median(durations)
    over = request.duration.total_seconds() - median
    return Usual(median, len(durations), over > median and over >= _LEAST_OVER)


def _indices(request: Request) -> list[list[str]]:
    declared = request.data.get("indices") or ()
    split = ([part.strip() for part in str(index).split(",")] for index in declared)
    return [[part.removeprefix("data.") for part in parts if part != "state"] for parts in split]


def _indexed_values(request: Request) -> JsonObject:
    return {path: value_at(request.data, path) for index in _indices(request) for path in index}
