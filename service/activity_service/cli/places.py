"""Where blocked requests stand in their lines."""

from collections.abc import Iterable
from contextlib import aclosing, suppress
from dataclasses import dataclass

from activity_service.cli.display import entity_of, values_of
from activity_service.client import AsyncClient, NotFound, Request

_MOST_LINES = 25
_MOST_PLACES = 1000
"""A line for slots has no limit, and is read from its start."""


@dataclass(frozen=True)
class Place:
    number: int
    """The next to get the entity is 1."""
    holder: str | None
    """Of the entity. None during a hand-over, and in a line for slots."""
    slot: str = ""

    def __str__(self) -> str:
        what = f" for {self.slot}" if self.slot else f", held by {self.holder}" if self.holder else ""
        return f"number {self.number:,} in line{what}"


async def places_of(service: AsyncClient, requests: Iterable[Request]) -> dict[str, Place]:
    """By uuid. Each line is read once, and no further than it must be."""
    lines: dict[str, list[str]] = {}
    for request in requests:
        if request.status == "blocked":
            lines.setdefault(_line_of(request), []).append(request.uuid)
    places: dict[str, Place] = {}
    for name, uuids in list(lines.items())[:_MOST_LINES]:
        with suppress(NotFound):
            places |= await _places_in_line(service, name, uuids)
    return places


def _line_of(request: Request) -> str:
    """The same for all who wait in it, even if they list their paths in another order."""
    return " ".join(sorted((_slot_of(request) or entity_of(request)).split()))


def _slot_of(request: Request) -> str:
    """The one that it waits for, if any."""
    if request.blocked_by == "concurrency" and request.concurrency:
        return f"a slot of {values_of(request, request.concurrency['per'])}"
    return f"a slot of group {request.parent}" if request.blocked_by == "group" else ""


async def _places_in_line(service: AsyncClient, name: str, uuids: list[str]) -> dict[str, Place]:
    """A holder may be blocked too, in the next line that it needs."""
    places: dict[str, Place] = {}
    holder, wanted = None, set(uuids)
    async with aclosing(service.line(uuids[0])) as line:
        async for request in line:
            if request.status == "blocked" and _line_of(request) == name:
                slot = _slot_of(request)
                places[request.uuid] = Place(len(places) + 1, None if slot else holder, slot)
            else:
                holder = request.uuid
            wanted.discard(request.uuid)
            if not wanted or len(places) == _MOST_PLACES:
                break
    return places
