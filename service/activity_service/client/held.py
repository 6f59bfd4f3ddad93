"""A request that this process is working on."""

import asyncio
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime
from typing import Unpack

from activity_service.client import logs
from activity_service.client.errors import ActivityError, AlreadyComplete, LeaseLost, NotFound, Unavailable
from activity_service.client.failures import error_of, without_details
from activity_service.client.log_buffer import LogBuffer
from activity_service.client.models import Fields, Json, JsonObject, Request
from activity_service.client.transport import Transport

_LONGEST_BEAT = 5.0
_LONGEST_SILENCE = 2.0
_WHEN_INTERRUPTED = 3.0
_ENDED = (AlreadyComplete, LeaseLost, NotFound)


class AsyncTracked:
    def __init__(self, transport: Transport, request: Request, headers: dict[str, str] | None = None) -> None:
        self.request = request
        """As of the latest reply."""
        self.result: Json = None
        """Stored when the work succeeds."""
        self.lost = asyncio.Event()
        """Set once it is known to have been canceled, deleted, timed out or given to another worker."""
        self.canceled = asyncio.Event()
        """Set, along with `lost`, if it was canceled."""
        self._transport = transport
        self._hedge: float | None = None
        self._heartbeat: Heartbeat | None = None
        self._buffer: LogBuffer | None = None
        self._headers = headers

    @property
    def uuid(self) -> str:
        return self.request.uuid

    @property
    def url(self) -> str:
        return f"{self._transport.url}{self._path}"

    @property
    def _path(self) -> str:
        return f"/v1/requests/{self.uuid}"

    async def log(self, *lines: str, stream: str | None = None) -> None:
        """Add to its log. Text with line breaks becomes several lines."""
        if self._buffer:  # Sent from here, they would overtake what `logging` wrote before.
            for text in lines:
                self._buffer.write(text.encode(errors="backslashreplace"), stream)
            return
        for body in logs.calls_for(line for text in lines for line in logs.lines_of(text, stream=stream)):
            await self._append(body)

    async def _append(self, body: JsonObject) -> None:
        await logs.append(self._transport, self._path, body, self._headers)

    async def progress(self, percent: float | None = None, message: str | None = None) -> Request:
        """Raises `AlreadyComplete` if the request has been canceled."""
        told = {"state": 1, "progress": percent, "display_message": message}
        return await self._send("PUT", "", {name: value for name, value in told.items() if value is not None})

    async def update(self, **fields: Unpack[Fields]) -> Request:
        ends = fields.get("state") == 2
        if self._heartbeat and not ends and (fields.get("timeout") is not None or "deadline" in fields):
            return await self._heartbeat.move_limit(fields)
        return await self._send("PUT", "", dict(fields), urgent=ends)

    async def _send(self, method: str, route: str, body: JsonObject, *, urgent: bool = False) -> Request:
        """Only what does no harm by coming late and twice may be `urgent`: a renewal, or the end."""
        try:
            request: Request = await self._transport.call(
                method,
                self._path + route,
                body,
                headers=self._headers,
                repeatable=True,
                hedge=self._hedge if urgent else None,
                read=Request.of,
                plainer=without_details(body),
            )
        except _ENDED as refusal:
            self._note_end(refusal)
            raise
        self.request = max(self.request, request, key=lambda each: each.version)
        return request

    def _note_end(self, refusal: ActivityError) -> None:
        self.lost.set()
        if refusal.problem.get("outcome") == "canceled":
            self.canceled.set()


class AsyncJob(AsyncTracked):
    def __init__(self, transport: Transport, claimed: JsonObject) -> None:
        self.secrets: JsonObject = claimed.pop("secrets") or {}
        self._token: str = claimed["lease"].pop("token")
        super().__init__(transport, Request.of(claimed), {"Lease-Token": self._token})
        self._claimed: str = claimed["updated"]
        self._released = False

    async def release(self, delay: float = 0, error: JsonObject | None = None) -> Request:
        """Hand the work back for another try."""
        try:
            await self._send("POST", "/release", {"delay": delay, "error": error}, urgent=True)
        except LeaseLost as refusal:
            if not self._is_own_doing(refusal):
                raise
            await self._catch_up(error, refusal.problem.get("outcome"))
        self._released = True
        return self.request

    def _note_end(self, refusal: ActivityError) -> None:
        if not self._is_own_doing(refusal):
            super()._note_end(refusal)

    def _is_own_doing(self, refusal: ActivityError) -> bool:
        """A release whose reply was lost has ended the lease, so its repeat is refused."""
        return not self._released and self._claimed in refusal.problem.get("released", ())

    async def _catch_up(self, error: JsonObject | None, outcome: str | None) -> None:
        """A `work` key may not read the request, and is left with what the release and its refusal say."""
        known = {"lease": None, "last_error": error, "outcome": outcome, "status": outcome or "waiting"}
        self.request = Request.of(self.request.document | known | {"state": 2 if outcome else 1})
        with suppress(ActivityError):
            self.request = await self._transport.call("GET", self._path, repeatable=True, read=Request.of)


class Hold:
    """A lease of `seconds`, which began at the loop's time `since`, and which any update extends."""

    def __init__(self, held: AsyncTracked, seconds: float, since: float) -> None:
        self._held, self._seconds, self._since = held, seconds, since
        self._beat = min(seconds / 3, _LONGEST_BEAT)
        self._loop = asyncio.get_running_loop()
        held._hedge = hedge_for(seconds)

    def left(self) -> float:
        return self._since + self._seconds - self._loop.time()

    async def confirm(self) -> None:
        """A hold whose start was slow to be answered may be over already."""
        if self._loop.time() > self._since + self._beat:
            await self.renew()

    @asynccontextmanager
    async def kept(self) -> AsyncIterator[None]:
        """Renews it during the block, and sets `lost` once it is lost, or may be."""
        tasks: list[asyncio.Task[None]] = []

        def begin() -> None:
            tasks.extend(map(asyncio.create_task, (self._keep_renewing(), self._notice_its_end())))

        timer = self._loop.call_later(min(self._beat, self.left()), begin)  # Most jobs end before then.
        try:
            yield
        finally:
            timer.cancel()
            for task in tasks:
                task.cancel()

    async def renew(self) -> None:
        began = self._loop.time()
        await self._held._send("PUT", "", self._renewal(), urgent=True)
        self._since = began

    def _renewal(self) -> JsonObject:
        return {}

    async def _keep_renewing(self) -> None:
        """Only the service's own word ends this, so a cancel is heard of even after an outage."""
        pause = 0.0
        while True:
            await asyncio.sleep(pause)
            try:
                await self.renew()
                pause = self._since + self._beat - self._loop.time()
            except _ENDED:
                return
            except ActivityError:
                pause = self._beat / 4

    async def _notice_its_end(self) -> None:
        while (left := self.left()) > 0:
            await asyncio.sleep(left)
        self._held.lost.set()


class Heartbeat(Hold):
    """A deadline that is kept `seconds` ahead, but never past the caller's own: `limit` seconds from `since`."""

    def __init__(self, held: AsyncTracked, seconds: float, since: float, limit: float) -> None:
        super().__init__(held, seconds, since)
        self._end = since + limit
        held._heartbeat = self

    def left(self) -> float:
        return min(super().left(), self._end - self._loop.time())

    async def move_limit(self, fields: Fields) -> Request:
        """An update with a `timeout` or a `deadline`. Sent as it is, the next renewal would undo it."""
        began, limit = self._loop.time(), limit_in(fields)
        sent = {**fields, "timeout": min(self._seconds, limit), "deadline": None}
        request = await self._held._send("PUT", "", sent)
        self._since, self._end = began, began + limit
        return request

    def _renewal(self) -> JsonObject:
        return {"timeout": min(self._seconds, max(0, self._end - self._loop.time()))}


def limit_in(fields: Fields) -> float:
    """The seconds until a `timeout` or a `deadline` ends the request, by this machine's clock."""
    timeout, deadline = fields.get("timeout"), fields.get("deadline")
    limit = math.inf if timeout is None else timeout
    if deadline is None:
        return limit
    moment = datetime.fromisoformat(deadline) if isinstance(deadline, str) else deadline
    if moment.tzinfo is None:
        raise ValueError("deadline has no time zone. Give it one, as in 2026-03-01T12:00:00Z.")
    return min(limit, max(0, (moment - datetime.now(UTC)).total_seconds()))


def hedge_for(seconds: float) -> float:
    """How long an instance may be silent, if several others are still to be asked within a hold of this length."""
    return min(seconds / 8, _LONGEST_SILENCE)


async def succeed(held: AsyncTracked) -> None:
    """A result that can't be stored fails the request, which would otherwise stay in flight."""
    # A slow reply to the POST or a renewal may show it past its deadline. The service then refuses the success.
    overdue = held._heartbeat and (held.request.error or {}).get("code") == "deadline_exceeded"
    try:
        if held.request.in_flight or overdue:
            await held.update(state=2, result=held.result)
    except (Unavailable, *_ENDED):
        raise
    except Exception as refusal:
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
