"""The routes of a request's log."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated

import msgspec
from aiohttp import web
from marshmallow import ValidationError, fields
from msgspec import Meta, Struct
from msgspec.structs import asdict

from activity_service.errors import Forbidden, Invalid, OverLimit, Unavailable, quoted
from activity_service.jsontext import Json, JsonObject
from activity_service.memory.budgets import MIB
from activity_service.request_logs.lines import lines_for
from activity_service.request_logs.logs import Log, Logs
from activity_service.runtime import Runtime
from activity_service.store.formats import RELEASE_1_2
from activity_service.times import SECOND, format_time, parse_time
from activity_service.tracking.api.routes import LEASE_TOKEN, ONE, lease_token, reads_request, uuid_in
from activity_service.tracking.api.shapes import MAX_WAIT
from activity_service.tracking.record import Record
from activity_service.tracking.tracker import Tracker
from activity_service.watch.changes import Changes
from activity_service.web.access import READ, WORK, WRITE
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import MAX_COUNT, Flag, Label, Number, Shape, Text, Time, Whole, many
from activity_service.web.replies import reply
from activity_service.web.tokens import Token

MAX_LINES = 10_000
_PAGE_BYTES = MIB
_PIECE_BYTES = 64 * 1024
_STALL = 30.0
_TEXT_HEADERS = {"Content-Type": "text/plain; charset=utf-8", "X-Content-Type-Options": "nosniff", "Vary": "Accept"}


class NewLine(Struct, forbid_unknown_fields=True):
    text: str
    time: str | None = None
    stream: Annotated[str, Meta(max_length=32)] | None = None


class Lines(fields.Field[list[JsonObject]]):
    """marshmallow would take longer over each line than the store does."""

    def __init__(self, meaning: str) -> None:
        members = {"text": {"type": "string"}, "time": {"type": "string"}, "stream": {"type": "string"}}
        line = {"oneOf": [{"type": "string"}, {"type": "object", "properties": members, "required": ["text"]}]}
        super().__init__(required=True, metadata={"description": meaning, "type": "array", "items": line})

    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> list[JsonObject]:
        if isinstance(value, list) and len(value) > MAX_LINES:
            raise OverLimit(f"lines: a call may have {MAX_LINES:,}. Send them in several.")
        try:
            return list(map(_loaded, msgspec.convert(value, list[str | NewLine])))
        except ValueError as fault:
            raise ValidationError(f"{str(fault)[:200]}. Send a list of texts, or of {{text, time, stream}}") from None


def _loaded(line: str | NewLine) -> JsonObject:
    if isinstance(line, str):
        return {"text": line}
    try:
        return {"text": line.text, "stream": line.stream, "time": None if line.time is None else parse_time(line.time)}
    except ValueError as fault:
        raise ValueError(f"the time {quoted(line.time)} {fault}") from None


class Appending(Shape):
    lines = Lines("Each is text, or `{text, time, stream}`.")
    id = Label("With it, the call is safe to repeat for a day.", most=256)


class Appended(Shape):
    lines = Whole("How many the log has had in all.", 0, MAX_COUNT, required=True)


class LogLine(Shape):
    number = Whole("From 1.", 1, MAX_COUNT, required=True)
    time = Time("When it was written.", required=True)
    attempt = Whole("Of queued work.", 0, MAX_COUNT)
    stream = Text("As it was sent.")
    text = Text("As it was sent, but for a worker's secrets.", required=True)


class LogPage(Shape):
    items = many(LogLine, "In order.", required=True)
    dropped = Whole("The lines between the first and the latest that are no longer kept.", 0, MAX_COUNT, required=True)
    ended = Flag("The request is complete, and no line follows these so far.", required=True)


class LogParameters(Shape):
    after = Whole("Only the lines after this number.", 0, MAX_COUNT, spelled=True)
    tail = Whole("In place of `after`: the last so many lines.", 1, MAX_LINES, spelled=True)
    limit = Whole("How many lines at most. Default 1,000.", 1, MAX_LINES, spelled=True)
    wait = Number("Hold the reply for up to this many seconds, until there is a line.", 0, MAX_WAIT, spelled=True)


def _reads_log(token: Token, call: Call) -> bool:
    return "log" in (token.fields or ()) and reads_request(token, call)


class LogRoutes:
    def __init__(
        self, runtime: Runtime, tracker: Tracker, logs: Logs, changes: Changes[Record], appends: Changes[Log]
    ) -> None:
        self._runtime = runtime
        self._tracker = tracker
        self._logs = logs
        self._changes = changes
        self._appends = appends

    @Endpoint("POST", f"{ONE}/log", (WRITE, WORK), {200: Appended}, body=Appending, headers=LEASE_TOKEN)
    async def append(self, call: Call) -> web.Response:
        """Add lines to a request's log.

        They are taken until a minute after it ends, or until its end if it had `secrets`. A `work` key must send
        `Lease-Token`. With that, the values of the job's `secrets` are masked.
        """
        if (token := lease_token(call)) is None and WRITE not in call.caller.scopes:
            raise Forbidden(
                "Lease-Token: a work key writes only to the log of what it holds. Send the claim's token.",
                code="insufficient_scope",
            )
        await self._runtime.require_format(RELEASE_1_2, "log")
        record = await self._tracker.read(uuid_in(call))
        lines = lines_for(record, call.body["lines"], token, call.clock())
        return reply({"lines": (await self._logs.append(record.life, lines, call.body.get("id"))).count})

    @Endpoint("GET", f"{ONE}/log", (READ,), {200: LogPage}, parameters=LogParameters, token=_reads_log)
    async def read(self, call: Call) -> web.StreamResponse:
        """Read a request's log.

        Pass the last line's `number` as `after` to see each line once. With `Accept: text/plain`, it all comes as text.
        """
        asked = call.parameters
        if "tail" in asked and "after" in asked:
            raise Invalid("tail: it takes the place of after. Send one of the two.")
        log, is_complete = await self._when_there_is_more(call, asked.get("after", 0))
        after = _before_last(log, asked["tail"]) if "tail" in asked else asked.get("after", 0)
        if _wants_text(call.request):
            return await self._send_text(call, log, after)
        items, size, limit = list[JsonObject](), 0, asked.get("limit") or asked.get("tail") or 1000
        async with aclosing(self._logs.lines(log, after)) as lines:
            async for after, line in lines:
                items.append({"number": after, **asdict(line), "time": format_time(line.time)})
                if len(items) == limit or (size := size + line.size) >= _PAGE_BYTES:
                    break
        page = {"items": items, "dropped": log.dropped, "ended": is_complete and after >= log.count}
        return reply(page, headers={"Vary": "Accept"})

    async def _when_there_is_more(self, call: Call, after: int) -> tuple[Log, bool]:
        """The log, and whether its request is complete. That is read first, so that its last lines are in the log."""

        async def look() -> tuple[Log, bool, int | None]:
            record = await self._tracker.read(uuid_in(call))
            return await self._logs.read(record.life), not record.in_flight, record.due

        log, is_complete, due = await look()
        if log.count > after or is_complete or not call.parameters.get("wait"):
            return log, is_complete
        changed = asyncio.Event()
        with (
            call.holding(call.parameters["wait"]) as ending,
            self._changes.of(uuid_in(call), lambda *_: changed.set()),
            self._appends.of(log.life, lambda *_: changed.set()),
        ):
            await self._changes.tail.place()
            while True:
                changed.clear()
                log, is_complete, due = await look()
                if log.count > after or is_complete or ending.reason:
                    return log, is_complete
                await ending.wait(changed, None if due is None else max(0.01, (due - call.clock()) / SECOND))

    async def _send_text(self, call: Call, log: Log, after: int) -> web.StreamResponse:
        """A failure half way cuts the connection, so that a part can't pass for the whole."""
        response = web.StreamResponse(headers=_TEXT_HEADERS)

        async def send() -> None:
            async with aclosing(self._pieces_of_text(log, after)) as pieces:
                async for piece in pieces:
                    await asyncio.wait_for(response.write(piece), _STALL)
            await asyncio.wait_for(response.write_eof(), _STALL)

        with call.holding() as ending:
            await response.prepare(call.request)
            try:
                if call.request.method == "GET":
                    await ending.cut_short(send())
            except (Unavailable, TimeoutError, ConnectionError):
                ending.end(Unavailable.code)
            if ending.reason and call.request.transport:
                call.request.transport.abort()
        return response

    async def _pieces_of_text(self, log: Log, after: int) -> AsyncGenerator[bytes]:
        piece = bytearray()
        async with aclosing(self._logs.lines(log, after)) as lines:
            async for number, line in lines:
                piece += f"[{number - after - 1:,} lines were dropped]\n".encode() if number > after + 1 else b""
                piece += line.text.encode() + b"\n"
                after = number
                if len(piece) >= _PIECE_BYTES:
                    yield bytes(piece)
                    piece.clear()
        yield bytes(piece)


def _before_last(log: Log, count: int) -> int:
    """The number after which that many lines are kept."""
    after = log.count - count
    return max(0, after - log.dropped if after < log.gap_end else after)


def _wants_text(request: web.Request) -> bool:
    """Many libraries accept text beside JSON unless they are told otherwise."""
    accepted = request.headers.get("Accept", "").lower()
    return "text/plain" in accepted and "json" not in accepted
