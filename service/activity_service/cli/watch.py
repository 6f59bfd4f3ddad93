"""`watch`: follows requests as they change."""

import asyncio
import json
import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, nullcontext, suppress
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode

import click
from rich.console import RenderableType
from rich.live import Live

from activity_service.cli import display
from activity_service.cli.calling import FAILED, NOT_FOUND, as_json, pairs_in, with_client
from activity_service.cli.display import plain
from activity_service.cli.places import Place, places_of
from activity_service.client import ActivityError, AsyncClient, Event, Invalid, Request

_ENDED_SHOWN = 5
_LEASE_CHECK = 0.5
_LINE_CHECK = 2.0


@click.command()
@click.argument("subjects", nargs=-1, metavar="[UUID | PATH=VALUE...]")
@as_json
@with_client
async def watch(service: AsyncClient, subjects: Sequence[str], as_json: bool) -> int | None:
    """Follow what is in flight. Given a uuid, it ends with that request, and exits with 1 unless it succeeded."""
    one = await service.get(subjects[0]) if len(subjects) == 1 and "=" not in subjects[0] else None
    topic = f"request:{one.uuid}" if one else f"query:{urlencode([*pairs_in(subjects), ('in_flight', 'true')])}"
    # A query may ask for members, as by their queue, and a program may need every event.
    topics = [topic] if subjects or as_json else [f"{topic}&{urlencode({',members': 'false'})}", topic]
    board, console = _Board(), display.console()
    animated = console.is_terminal and not as_json
    with Live(console=console, get_renderable=lambda: board.drawn(*console.size)) if animated else nullcontext():
        placing = nullcontext() if as_json else _placing(service, board, printing=not animated)
        async with placing, aclosing(_events(service, topics, board)) as events:
            async for event in events:
                request = board.take(event.item, event.type == "removed") if event.item else None
                if as_json:
                    click.echo(json.dumps({"topic": event.topic, "type": event.type, "item": event.item}))
                elif request and not animated:
                    _print(request, board.places.get(request.uuid))
                if one and event.type == "removed":
                    return NOT_FOUND
                if one and request and request.outcome:
                    return None if request.outcome == "succeeded" else FAILED
    return None


def _print(request: Request, place: Place | None) -> None:
    more = str(place or display.counts_of(request))
    told = (request.uuid, request.status, request.progress, request.display_message, *([more] if more else []))
    click.echo("\t".join(plain(each).plain for each in told))


@asynccontextmanager
async def _placing(service: AsyncClient, board: "_Board", *, printing: bool) -> AsyncIterator[None]:
    """Keeps the board's places fresh during the block. A place changes with no event."""

    async def keep() -> None:
        while True:
            with suppress(ActivityError):  # The stream of events tells of an outage.
                moved = board.place(await places_of(service, board.blocked()))
                for request in moved if printing else ():
                    _print(request, board.places[request.uuid])
            await asyncio.sleep(_LINE_CHECK if board.blocked() else _LEASE_CHECK)

    keeping = asyncio.create_task(keep())
    try:
        yield
    finally:
        keeping.cancel()
        await asyncio.gather(keeping, return_exceptions=True)


async def _first_taken(service: AsyncClient, topics: Sequence[str]) -> AsyncGenerator[Event]:
    """The events of the first topic that is not refused. A release without groups refuses `,members`."""
    for topic in topics:
        with nullcontext() if topic == topics[-1] else suppress(Invalid):
            async with aclosing(service.watch(topic, forever=False)) as events:
                async for event in events:
                    yield event


async def _events(service: AsyncClient, topics: Sequence[str], board: "_Board") -> AsyncGenerator[Event]:
    """The service's events, and one for each lease that runs out, since that makes no new version."""
    async with aclosing(_first_taken(service, topics)) as events:
        coming, checked = asyncio.ensure_future(anext(events)), time.monotonic()
        try:
            while True:
                if (await asyncio.wait([coming], timeout=_LEASE_CHECK))[0]:
                    yield coming.result()
                    coming = asyncio.ensure_future(anext(events))
                if time.monotonic() >= checked + _LEASE_CHECK:
                    checked = time.monotonic()
                    for item in board.lapsed():
                        yield Event(topics[-1], "changed", item)
        finally:
            coming.cancel()
            await asyncio.gather(coming, return_exceptions=True)


def _prominence(request: Request) -> tuple[bool, datetime]:
    return request.parent is None, request.created


class _Board:
    """What is in flight, and the last few that ended."""

    def __init__(self) -> None:
        self._in_flight: dict[str, Request] = {}
        self._ended: list[Request] = []
        self.places: dict[str, Place] = {}

    def take(self, item: dict[str, Any], removed: bool) -> Request | None:
        request = Request.of(item) if "state" in item else None
        if not (request and request.status == "blocked"):
            self.places.pop(item["uuid"], None)
        if request and request.in_flight and not removed:
            self._in_flight[request.uuid] = request
        else:
            self._in_flight.pop(item["uuid"], None)
            if request and request.outcome:
                self._ended = [request, *self._ended][:_ENDED_SHOWN]
        return request

    def blocked(self) -> list[Request]:
        """In the order in which they are drawn."""
        blocked = (request for request in self._in_flight.values() if request.status == "blocked")
        return sorted(blocked, key=_prominence, reverse=True)

    def place(self, places: dict[str, Place]) -> list[Request]:
        """Returns those whose place has changed."""
        placed, before = [request for request in self.blocked() if request.uuid in places], self.places
        self.places = {request.uuid: places[request.uuid] for request in placed}
        return [request for request in placed if places[request.uuid] != before.get(request.uuid)]

    def lapsed(self) -> list[dict[str, Any]]:
        """Those whose lease has run out, as they now stand. After its last attempt the service fails a request."""
        now = datetime.now(UTC)
        return [
            request.document | {"status": "waiting", "next_attempt": request.lease["expires"]}
            for request in self._in_flight.values()
            if request.status == "running" and request.lease and request.attempt != request.max_attempts
            if datetime.fromisoformat(request.lease["expires"]) <= now
        ]

    def drawn(self, width: int, height: int) -> RenderableType:
        in_flight = sorted(self._in_flight.copy().values(), key=_prominence, reverse=True)
        room = (height - 3) // (1 if width >= display.WIDE else 2) - len(self._ended)
        shown = [*in_flight[: max(1, room)], *self._ended]
        return display.listing(shown, width, bars=True, caption=f"{len(in_flight):,} in flight", places=self.places)
