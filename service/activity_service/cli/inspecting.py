"""The commands that look at a running service: list, show, watch, cancel and stats."""

import json
import re
from collections.abc import Sequence
from contextlib import aclosing, nullcontext
from typing import Any
from urllib.parse import urlencode

import click
from rich.console import Console
from rich.live import Live
from rich.table import Column

from activity_service.cli import display
from activity_service.cli.calling import FAILED, NOT_FOUND, as_json, pairs_in, with_client
from activity_service.cli.display import plain, table
from activity_service.client import AsyncClient, Request

_COUNTS = ("created", "succeeded", "failed", "canceled")
_ENDED_SHOWN = 5


def _console() -> Console:
    """Into a pipe, lines are not wrapped."""
    return Console() if Console().is_terminal else Console(width=10_000)


def _print_json(document: object) -> None:
    click.echo(json.dumps(document))


@click.command("list")
@click.argument("conditions", nargs=-1, metavar="[PATH=VALUE]...")
@click.option("--in-flight/--complete", default=None, help="Only those in flight, or only those that are not.")
@click.option("--limit", type=click.IntRange(0), default=100, show_default=True, help="How many at most; 0 is all.")
@as_json
@with_client
async def list_requests(
    service: AsyncClient, conditions: Sequence[str], in_flight: bool | None, limit: int, as_json: bool
) -> None:
    """List requests, by the leading parts of an index."""
    query: dict[str, Any] = {"in_flight": [in_flight]}
    for path, value in pairs_in(conditions):
        query.setdefault(path, []).append(value)
    found: list[Request] = []
    async with aclosing(service.find(query)) as requests:
        async for request in requests:
            if limit and len(found) == limit:
                click.echo(f"There are more than {limit}. Raise --limit, or pass --limit 0.", err=True)
                break
            found.append(request)
    if as_json:
        _print_json([request.document for request in found])
    elif found:
        _console().print(display.requests_table(found))
    else:
        warnings = (await service.call("GET", "/v1/requests", parameters=query | {"limit": 1}))["warnings"]
        click.echo(display.printable(" ".join(["No request matches.", *warnings])), err=True)


@click.command()
@click.argument("uuid")
@as_json
@with_client
async def show(service: AsyncClient, uuid: str, as_json: bool) -> None:
    """Show a request, with its keys and its history."""
    request = await service.get(uuid)
    keys, history = [key async for key in service.keys(uuid)], [version async for version in service.history(uuid)]
    if as_json:
        _print_json(request.document | {"keys": keys, "history": history})
        return
    fields = [(name, plain(value)) for name, value in request.document.items() if value not in (None, [])]
    parts = ([plain("  ".join(map("{}={}".format, key["key_name"].split(","), key["parts"])))] for key in keys)
    versions = (
        [
            *map(plain, (each["version"], each["time"])),
            display.status_of(each["state"], request.outcome if each["state"] == 2 else None),
            plain(each["progress"]),
            plain(each["display_message"]),
        ]
        for each in history
    )
    console = _console()
    console.print(
        table(
            [
                Column("Status", no_wrap=True),
                Column(display.status_of(request.state, request.outcome), overflow="fold"),
            ],
            fields,
        )
    )
    console.print("", table([Column("Keys", overflow="fold")], parts))
    console.print("", table(["Version", "Time", "Status", "Done", "Message"], versions))


@click.command()
@click.argument("subjects", nargs=-1, metavar="[UUID | PATH=VALUE...]")
@as_json
@with_client
async def watch(service: AsyncClient, subjects: Sequence[str], as_json: bool) -> int | None:
    """Follow what is in flight. Given a uuid, it ends with that request, and exits with 1 unless it succeeded."""
    one = await service.get(subjects[0]) if len(subjects) == 1 and "=" not in subjects[0] else None
    topic = f"request:{one.uuid}" if one else f"query:{urlencode([*pairs_in(subjects), ('in_flight', 'true')])}"
    board, console = _Board(), _console()
    animated = console.is_terminal and not as_json
    with Live(console=console, get_renderable=lambda: board.table(console.height - 3)) if animated else nullcontext():
        async with aclosing(service.watch(topic, forever=False)) as events:
            async for event in events:
                request = board.take(event.item, event.type == "removed") if event.item else None
                if as_json:
                    _print_json({"topic": event.topic, "type": event.type, "item": event.item})
                elif request and not animated:
                    status = display.status_of(request.state, request.outcome)
                    click.echo(f"{request.uuid}\t{status}\t{plain(request.progress)}\t{plain(request.display_message)}")
                if one and event.type == "removed":
                    return NOT_FOUND
                if one and request and request.outcome:
                    return None if request.outcome == "succeeded" else FAILED
    return None


class _Board:
    """What is in flight, and the last few that ended."""

    def __init__(self) -> None:
        self._in_flight: dict[str, Request] = {}
        self._ended: list[Request] = []

    def take(self, item: dict[str, Any], removed: bool) -> Request | None:
        request = Request.of(item) if "state" in item else None
        if request and request.in_flight and not removed:
            self._in_flight[request.uuid] = request
        else:
            self._in_flight.pop(item["uuid"], None)
            if request and request.outcome:
                self._ended = [request, *self._ended][:_ENDED_SHOWN]
        return request

    def table(self, rows: int) -> Any:
        in_flight = sorted(self._in_flight.copy().values(), key=lambda request: request.created, reverse=True)
        made = display.requests_table([*in_flight[: max(1, rows - len(self._ended))], *self._ended], bars=True)
        made.caption, made.caption_justify = f"{len(in_flight):,} in flight", "left"
        return made


@click.command()
@click.argument("uuid")
@as_json
@with_client
async def cancel(service: AsyncClient, uuid: str, as_json: bool) -> None:
    """Cancel a request."""
    request = await service.cancel(uuid)
    click.echo(json.dumps(request.document) if as_json else f"Canceled {request.uuid}.")


@click.command()
@click.option(
    "--from", "since", metavar="TIME", help="A day in UTC, or ISO 8601 with an offset. By default, 24 hours ago."
)
@click.option("--to", "until", metavar="TIME", help="By default, now.")
@click.option("--step", type=click.Choice(["minute", "hour", "day"]), help="The length of each row.")
@click.option("--queue", help="Count only this queue.")
@as_json
@with_client
async def stats(service: AsyncClient, as_json: bool, **span: Any) -> None:
    """Count requests and their outcomes. The table leaves out times when nothing happened."""
    for end in ("since", "until"):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", span[end] or ""):
            span[end] += "T00:00Z"
    report = await service.stats(**span)
    if as_json:
        _print_json(report)
        return
    busy = [
        (bucket["start"][:16].replace("T", " "), bucket)
        for bucket in report["buckets"]
        if any(map(bucket.get, _COUNTS))
    ]
    rows = (
        [label, *(f"{counts[name]:,}" for name in _COUNTS), display.span(counts["mean_duration"])]
        for label, counts in (*busy, ("Total", report["totals"]))
    )
    numbers = (Column(name.capitalize(), justify="right") for name in (*_COUNTS, "mean time"))
    _console().print(table([f"{report['step'].capitalize()} (UTC)", *numbers], rows))
    for gap in report["gaps"]:
        click.echo(f"Counts are missing from {gap['from']} to {gap['to']}.", err=True)
