"""Reports in one call the jobs that succeed at about the same time.

It is only a short cut. A job whose success it doesn't confirm soon is reported by itself, which is safe to do twice.
"""

import asyncio
import math
import time
from contextlib import suppress

from activity_service.client.errors import ActivityError
from activity_service.client.held import AsyncJob
from activity_service.client.models import JsonObject
from activity_service.client.transport import Transport, encoded

_MOST_ITEMS = 100
_LARGEST_ITEM = 8 * 1024
_REST = 60.0


class Completions:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._waiting: list[tuple[JsonObject, asyncio.Future[bool]]] = []
        self._calls: set[asyncio.Task[None]] = set()
        self._rests_until = -math.inf

    async def confirm(self, job: AsyncJob, within: float) -> bool:
        item = {"uuid": job.uuid, "token": job._token, "result": job.result}
        if time.monotonic() < self._rests_until or not _is_small(item):
            return False
        if len(self._waiting) % _MOST_ITEMS == 0:
            self._calls.add(call := asyncio.create_task(self._send()))
            call.add_done_callback(self._calls.discard)
        answer = asyncio.Future[bool]()
        self._waiting.append((item, answer))
        with suppress(TimeoutError):
            async with asyncio.timeout(within):
                return await answer
        self._rests_until = time.monotonic() + within
        return False

    def close(self) -> None:
        for call in self._calls:
            call.cancel()

    async def _send(self) -> None:
        await asyncio.sleep(0)
        group, self._waiting = self._waiting[:_MOST_ITEMS], self._waiting[_MOST_ITEMS:]
        confirmed = [False] * len(group)
        try:
            if len(group) > 1:
                body = {"items": [item for item, _ in group]}
                confirmed = await self._transport.call("POST", "/v1/completions", body, repeatable=False, read=_stored)
        except ActivityError:  # An older service lacks the route, and a proxy may not pass it.
            self._rests_until = time.monotonic() + _REST
        for (_, answer), is_stored in zip(group, confirmed, strict=False):
            if not answer.done():
                answer.set_result(is_stored)


def _is_small(item: JsonObject) -> bool:
    with suppress(Exception):  # Its own report says what is wrong with it.
        return item["result"] is None or len(encoded(item) or b"") <= _LARGEST_ITEM
    return False


def _stored(reply: JsonObject) -> list[bool]:
    return [each["status"] == 200 for each in reply["items"]]
