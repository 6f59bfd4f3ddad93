"""Writes and reads a request's log."""

from collections.abc import AsyncGenerator, Iterable, Iterator, Mapping
from uuid import uuid4

import msgspec

from activity_service.client.failures import encodable
from activity_service.client.models import JsonObject, LogLine
from activity_service.client.transport import Transport

_MOST_LINES = 5000
_MOST_BYTES = 512 * 1024
_LONGEST_HOLD = 25


def lines_of(text: str, **about: object) -> Iterator[JsonObject]:
    return ({"text": line.removesuffix("\r"), **about} for line in encodable(text).removesuffix("\n").split("\n"))


def calls_for(lines: Iterable[JsonObject]) -> Iterator[JsonObject]:
    """Bodies within the service's limits, each safe to repeat. No line is cut, or a secret in it could go unmasked."""
    batch, room = list[JsonObject](), _MOST_BYTES
    for line in lines:
        size = len(msgspec.json.encode(line))
        if batch and (size > room or len(batch) == _MOST_LINES):
            yield {"lines": batch, "id": str(uuid4())}
            batch, room = [], _MOST_BYTES
        batch.append(line)
        room -= size
    if batch:
        yield {"lines": batch, "id": str(uuid4())}


async def append(transport: Transport, path: str, body: JsonObject, headers: Mapping[str, str] | None = None) -> None:
    await transport.call("POST", f"{path}/log", body, headers=headers, repeatable=True)


async def read(
    transport: Transport, path: str, after: int | None, tail: int | None, follow: bool
) -> AsyncGenerator[LogLine]:
    wait = _LONGEST_HOLD if follow else 0
    while True:
        asked = {"after": after, "tail": tail, "limit": _MOST_LINES, "wait": wait}
        page = await transport.call("GET", f"{path}/log", parameters=asked, repeatable=True, holds=wait)
        for line in msgspec.convert(page["items"], list[LogLine]):
            yield line
            after = line.number
        if page["ended"] or not (follow or page["items"]):
            return
        tail = None
