"""`run`: tracks any command. With `--exclusive`, it is a lock across machines."""

import asyncio
import math
import os
import socket
import time
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import click
from click.core import ParameterSource

from activity_service.cli.calling import explained, pairs_in, with_client
from activity_service.cli.display import printable
from activity_service.cli.run.capture import STDERR, STDOUT, Capture, keep_beside
from activity_service.cli.run.supervisor import Supervisor, noting_ending_signals, say
from activity_service.client import (
    ActivityError,
    AlreadyComplete,
    AsyncClient,
    AsyncTracked,
    Conflict,
    EntityBusy,
    Fields,
    NotFound,
    Unavailable,
)
from activity_service.client.asynchronous import begin
from activity_service.client.held import Hold
from activity_service.client.lines import leave, needs_slot
from activity_service.client.log_buffer import LogBuffer
from activity_service.client.models import JsonObject, OnConflict
from activity_service.client.tracing import continuing

TIMED_OUT = 124  # As timeout(1) has it.

_OWN_PATHS = ("run", "indices", "foreignKeys")
_PAUSE = 1.0
_LAST_ANSWER = 3.0

Pairs = list[tuple[str, str]]


class Seconds(click.FloatRange):
    name = "seconds"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        if math.isnan(seconds := float(super().convert(value, param, ctx))):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return seconds


@dataclass(frozen=True)
class Terms:
    command: Sequence[str]
    wait: float
    in_line: bool
    heartbeat: float
    timeout: float | None
    at_least: float
    anyway: bool
    capture: bool
    log: bool


@dataclass(frozen=True)
class Exit:
    code: int
    error: dict[str, str] | None
    output: str
    """What was captured, if the command failed or was stopped."""


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--exclusive", multiple=True, metavar="PATH=VALUE", help="Names the entity. Repeat it for several parts.")
@click.option("--concurrency", multiple=True, metavar="PATH=VALUE", help="Wait for one of --max slots of these values.")
@click.option("--max", "slots", type=int, help="How many may run at once, with --concurrency.")
@click.option("--parent", metavar="UUID", help="Run as a member of this group, once the group has room.")
@click.option("--data", multiple=True, metavar="PATH=VALUE", help="More to find it by: alone, or all together.")
@click.option("--message", help="What people see. By default, the program's name; its arguments are never sent.")
@click.option(
    "--wait", type=Seconds(0), default=0, help="Seconds to wait for a busy entity. It also bounds the wait for a slot."
)
@click.option("--in-line", is_flag=True, help="Wait in line for a busy entity: for --wait seconds, or without end.")
@click.option(
    "--heartbeat",
    type=Seconds(1),
    default=30,
    show_default=True,
    help="If this process is killed, the request fails within so many seconds.",
)
@click.option("--timeout", type=Seconds(0, min_open=True), help="Stop the command after so long, and exit with 124.")
@click.option(
    "--at-least", type=Seconds(0), default=0, help="Keep the entity so long, even if the command ends sooner."
)
@click.option("--anyway", is_flag=True, help="Start the command even if it can't be tracked. Not with a lock or slot.")
@click.option("--capture", is_flag=True, help="If it fails, keep the end of its standard error. That may hold secrets.")
@click.option("--log", is_flag=True, help="Keep all of its output in the request's log. That may hold secrets.")
@click.argument("command", nargs=-1, required=True)
@with_client
async def run(
    service: AsyncClient,
    exclusive: Sequence[str],
    concurrency: Sequence[str],
    slots: int | None,
    parent: str | None,
    data: Sequence[str],
    message: str | None,
    **options: Any,
) -> int:
    """Run a command as a tracked request, and exit with its code. It is stopped if the request is canceled."""
    terms = Terms(**options)
    if terms.anyway and exclusive:
        raise click.UsageError("--anyway would start the command without the lock of --exclusive. Give one of the two.")
    if terms.anyway and (concurrency or parent is not None):
        raise click.UsageError("--anyway would start the command without its slot. Leave it out.")
    if bool(concurrency) != (slots is not None):
        raise click.UsageError("--concurrency and --max go together, as in --concurrency rack=r1 --max 2.")
    if parent == "":
        raise click.UsageError("--parent is empty. Give it the uuid that `groups start` printed.")
    if terms.at_least and not exclusive:
        raise click.UsageError("--at-least keeps an entity. Name one with --exclusive.")
    if terms.in_line and not exclusive:
        raise click.UsageError("--in-line waits for an entity. Name one with --exclusive.")
    fields = _fields(pairs_in(exclusive), pairs_in(concurrency), slots, pairs_in(data))
    fields["display_message"] = printable(message or PurePath(terms.command[0]).name)
    if parent:
        fields["parent"] = parent
    try:
        with continuing(os.environ.get("TRACEPARENT"), os.environ.get("TRACESTATE")):
            async with asyncio.timeout(_patience() if terms.anyway else None):
                beginning = _begin_in_line if terms.in_line or needs_slot(fields) else _begin
                tracked, hold = await beginning(service, fields, terms)
    except (ActivityError, TimeoutError) as error:
        if not terms.anyway:
            raise
        say(f"The command runs untracked: {_reason(error)}")
        return (await _run(Supervisor(""), terms, asyncio.Event(), None)).code
    stop = tracked.lost if exclusive or needs_slot(fields) else tracked.canceled
    return await _run_tracked(service, tracked, hold, terms, stop)


async def _begin(
    service: AsyncClient, fields: Fields, terms: Terms, limited: bool = False
) -> tuple[AsyncTracked, Hold]:
    """An outage doesn't cut short a wait for the entity that has begun. If `limited`, --wait holds in line too."""
    give_up, waiting = time.monotonic() + terms.wait, False
    choice: OnConflict | None = "wait" if terms.in_line else None
    while True:
        try:
            try:
                left = max(0, round(give_up - time.monotonic(), 1)) if waiting else terms.wait
                wait = left if limited else None
                tracked, hold = await begin(
                    service, None, False, terms.heartbeat, fields, on_conflict=choice, wait=wait
                )
                assert hold
                return tracked, hold
            except EntityBusy as busy:
                if time.monotonic() >= give_up:
                    raise
                waiting = True
                with suppress(TimeoutError, NotFound):
                    await service.wait(busy.holder, give_up - time.monotonic())
        except Unavailable:
            if not waiting or time.monotonic() >= give_up:
                raise
            await asyncio.sleep(_PAUSE)


async def _begin_in_line(service: AsyncClient, fields: Fields, terms: Terms) -> tuple[AsyncTracked, Hold]:
    limited = click.get_current_context().get_parameter_source("wait") is not ParameterSource.DEFAULT
    waiting = asyncio.create_task(_begin(service, fields, terms, limited))
    with noting_ending_signals(waiting.cancel) as signals:
        await asyncio.wait([waiting])
    if signals:
        if not (waiting.cancelled() or waiting.exception()):  # Its turn came along with the signal.
            await leave(waiting.result()[0].update, asyncio.CancelledError())
        raise click.exceptions.Exit(128 + signals[0])
    try:
        return waiting.result()
    except TimeoutError as late:
        raise Conflict({"detail": str(late)}) from None


async def _run_tracked(
    service: AsyncClient, tracked: AsyncTracked, hold: Hold, terms: Terms, stop: asyncio.Event
) -> int:
    supervisor, began = Supervisor(tracked.url), time.monotonic()
    log = LogBuffer(tracked._append) if terms.log else None
    async with hold.kept():
        async with log.sending(_patience()) if log else nullcontext():
            ending = await _run(supervisor, terms, stop, log)
        if log and log.trouble:
            say(f"The command's log is not complete: {printable(log.trouble)}")
        await _linger(began + terms.at_least - time.monotonic(), supervisor.interrupted, tracked.lost)
    try:
        async with asyncio.timeout(max(hold.left(), _patience())):
            await _record(service, tracked, ending)
    except (ActivityError, TimeoutError) as error:
        say(f"The command's end was not recorded: {_reason(error)}")
    return ending.code


async def _record(service: AsyncClient, tracked: AsyncTracked, ending: Exit) -> None:
    try:
        await tracked.update(state=2, result={"exit_code": ending.code}, error=ending.error)
    except AlreadyComplete:
        if ending.output:
            kept = await keep_beside(service, tracked.uuid, ending.output)
            say(f"The command's output is kept in request {printable(kept)}.")
        raise


async def _run(supervisor: Supervisor, terms: Terms, stop: asyncio.Event, log: LogBuffer | None) -> Exit:
    streams = (STDOUT, STDERR) if log else (STDERR,) if terms.capture else ()
    captures = {stream: Capture(stream, log) for stream in streams}
    sinks = {stream: capture.sink for stream, capture in captures.items()}
    code = await supervisor.run(terms.command, stop, terms.timeout, sinks)
    ends = {stream: await capture.finish() for stream, capture in captures.items()}
    details = ends[STDERR] if terms.capture else ""
    error = {"code": "exit_code", "message": f"The command exited with {code}."}
    if supervisor.timed_out:
        code, error = TIMED_OUT, {"code": "timeout", "message": f"The command was stopped after {terms.timeout:g} s."}
    error |= {"details": details} if details else {}
    return Exit(code, error if code else None, details if code or supervisor.stopped else "")


async def _linger(seconds: float, *unless: asyncio.Event) -> None:
    waits = [asyncio.create_task(event.wait()) for event in unless]
    await asyncio.wait(waits, timeout=max(0, seconds), return_when=asyncio.FIRST_COMPLETED)
    for each in waits:
        each.cancel()


def _patience() -> float:
    """A service that is silent gets little longer than one that is away."""
    return float(click.get_current_context().params["retry_for"]) + _LAST_ANSWER


def _reason(error: Exception) -> str:
    return explained(error) if isinstance(error, ActivityError) else "The service did not answer."


def _fields(entity: Pairs, shared: Pairs, slots: int | None, others: Pairs) -> Fields:
    """The values that share slots may be among the entity's or the others too."""
    data = data_of(entity, [pair for pair in shared if pair not in entity + others] + others)
    fields = Fields(data={"run": {"machine": socket.gethostname(), "pid": os.getpid()}, **data})
    if entity:
        fields["exclusive"] = ",".join(dict(entity))
    if slots is not None:
        fields["concurrency"] = {"per": ",".join(dict(shared)), "max": slots}
    return fields


def data_of(entity: Pairs, others: Pairs) -> JsonObject:
    """The values, with indices for all together, for the entity, and for each of the others."""
    values = dict(entity + others)
    if len(values) < len(entity + others):
        raise click.UsageError("A path is given twice. Give each one value.")
    for path, value in values.items():
        if not value or path in _OWN_PATHS:
            raise click.UsageError(f"{path} is a path that run keeps for itself." if value else f"{path} has no value.")
    paths = ",".join(path for path, _ in entity)
    indices = list(dict.fromkeys(filter(None, (paths, ",".join(values), *(path for path, _ in others)))))
    return {**values, "indices": indices}
