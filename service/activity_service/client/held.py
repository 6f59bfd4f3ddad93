"""A request that this process is working on."""

import asyncio
from contextlib import suppress
from typing import Unpack

from activity_service.client.errors import ActivityError, AlreadyComplete, Invalid, LeaseLost, NotFound, Unavailable
from activity_service.client.models import Fields, Json, JsonObject, Request
from activity_service.client.transport import Transport

_LONGEST_BEAT = 5.0
_LONGEST_MESSAGE = 900
_WHEN_INTERRUPTED = 3.0


class AsyncTracked:
    def __init__(self, transport: Transport, request: Request, headers: dict[str, str] | None = None) -> None:
        self.request = request
        """As of the latest reply."""
        self.result: Json = None
        """Stored when the work succeeds."""
        self.lost = asyncio.Event()
        """Set once it is known to have been canceled, deleted, timed out or given to another worker."""
        self._transport = transport
        self._headers = headers

    @property
    def uuid(self) -> str:
        return self.request.uuid

    async def progress(self, percent: float | None = None, message: str | None = None) -> Request:
        """Raises `AlreadyComplete` if the request has been canceled."""
        told = {"state": 1, "progress": percent, "display_message": message}
        return await self._send("PUT", "", {name: value for name, value in told.items() if value is not None})

    async def update(self, **fields: Unpack[Fields]) -> Request:
        return await self._send("PUT", "", dict(fields))

    async def _send(self, method: str, route: str, body: JsonObject) -> Request:
        path = f"/v1/requests/{self.uuid}{route}"
        try:
            request = Request.of(await self._transport.call(method, path, body, headers=self._headers, repeatable=True))
        except (AlreadyComplete, LeaseLost, NotFound):
            self.lost.set()
            raise
        self.request = max(self.request, request, key=lambda each: each.version)
        return request


class AsyncJob(AsyncTracked):
    def __init__(self, transport: Transport, claimed: JsonObject) -> None:
        self.secrets: JsonObject = claimed.pop("secrets") or {}
        headers = {"Lease-Token": claimed["lease"].pop("token")}
        super().__init__(transport, Request.of(claimed), headers)

    async def release(self, delay: float = 0, error: JsonObject | None = None) -> Request:
        """Hand the work back for another try."""
        return await self._send("POST", "/release", {"delay": delay, "error": error})


async def keep_alive(held: AsyncTracked, since: float, seconds: float, **renewal: Unpack[Fields]) -> None:
    """Renew a hold of `seconds` that began at the loop's time `since`. It returns once the hold is lost, or may be."""
    loop = asyncio.get_running_loop()
    with suppress(ActivityError, TimeoutError):
        while True:
            async with asyncio.timeout_at(since + seconds):
                await asyncio.sleep(min(seconds / 3, _LONGEST_BEAT))
                began = loop.time()
                with suppress(Unavailable):
                    await held.update(**renewal)
                    since = began
    held.lost.set()


def error_of(exception: BaseException) -> JsonObject:
    message = str(exception)[:_LONGEST_MESSAGE].encode(errors="backslashreplace").decode()
    return {"code": type(exception).__name__, "message": message}


async def succeed(held: AsyncTracked) -> None:
    """A result that can't be stored fails the request, which would otherwise stay in flight."""
    try:
        if held.request.in_flight:
            await held.update(state=2, result=held.result)
    except (Invalid, TypeError, ValueError) as refusal:
        await fail(held, refusal)
        raise


async def fail(held: AsyncTracked, exception: BaseException) -> None:
    """Trouble with the service is noted on the exception, and does not take its place."""
    try:
        if held.request.in_flight:
            async with asyncio.timeout(None if isinstance(exception, Exception) else _WHEN_INTERRUPTED):
                await held.update(state=2, error=error_of(exception))
    except (ActivityError, TimeoutError) as trouble:
        exception.add_note(f"Request {held.uuid} was not marked as failed: {str(trouble) or 'there was no time'}")
