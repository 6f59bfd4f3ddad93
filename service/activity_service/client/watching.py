"""A stream of events that outlasts its connections."""

import asyncio
import logging
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress

import aiohttp
import msgspec

from activity_service.client.errors import Unavailable, error_for
from activity_service.client.models import Event, JsonObject
from activity_service.client.transport import Transport

log = logging.getLogger(__package__)

_SILENCE = 45.0  # The service speaks every 15 seconds.
_PAUSE = 0.25
_ID_FIELDS = ("uuid", "name", "post")


async def watch(transport: Transport, topics: Sequence[str], forever: bool) -> AsyncGenerator[Event]:
    """After a reconnection the snapshot comes again, and then `removed` for whatever went meanwhile."""
    standing: dict[str, set[tuple[str, str]]] = {topic: set() for topic in topics}
    connected = False
    while True:
        response = await transport.stream(
            "/v1/events", {"topic": list(topics)}, _SILENCE, forever=forever and connected
        )
        connected, unconfirmed = True, {topic: set(ids) for topic, ids in standing.items()}
        async with response, aclosing(_events(response)) as events:
            async for event in events:
                if event.item is None:
                    for field, gone in sorted(unconfirmed.pop(event.topic)):
                        standing[event.topic].remove((field, gone))
                        yield Event(event.topic, "removed", {field: gone})
                else:
                    identity = next((field, event.item[field]) for field in _ID_FIELDS if field in event.item)
                    unconfirmed.get(event.topic, set()).discard(identity)
                    (standing[event.topic].discard if event.type == "removed" else standing[event.topic].add)(identity)
                yield event
        log.warning("The stream of events ended. Reconnecting.")
        await asyncio.sleep(_PAUSE)


async def _events(response: aiohttp.ClientResponse) -> AsyncGenerator[Event]:
    rest = b""
    with suppress(aiohttp.ClientError, TimeoutError, Unavailable):
        async for chunk in response.content.iter_any():
            *lines, rest = (rest + chunk).split(b"\n")
            for line in lines:
                frame: JsonObject = msgspec.json.decode(line[5:]) if line.startswith(b"data:") else {}
                if frame.get("type") == "error":
                    raise error_for(frame)
                if frame.get("type") in ("snapshot", "synced", "changed", "removed"):
                    yield msgspec.convert(frame, Event)
