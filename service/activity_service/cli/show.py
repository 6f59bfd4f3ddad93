"""The commands that look at a running service: list, show and stats."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import aclosing, suppress
from typing import Any

import click
from rich.console import RenderableType
from rich.table import Column
from rich.text import Text

from activity_service.cli import display
from activity_service.cli.calling import as_json, query_in, warn_about, with_client
from activity_service.cli.display import plain, table
from activity_service.cli.places import Place, places_of
from activity_service.cli.run.capture import kept_beside
from activity_service.client import AsyncClient, NotFound, Request
from activity_service.client.models import JsonObject

_COUNTS = ("created", "succeeded", "failed", "canceled")
_ERRORS = ("error", "last_error")


def _print_json(document: object) -> None:
    click.echo(json.dumps(document))


@click.command("list")
@click.argument("conditions", nargs=-1, metavar="[PATH=VALUE]...")
@click.option("--in-flight/--complete", default=None, help="Only those in flight, or only those that are not.")
@click.option("--failed", is_flag=True, help="Only those that failed.")
@click.option("--limit", type=click.IntRange(0), default=100, show_default=True, help="How many at most; 0 is all.")
@as_json
@with_client
async def list_requests(
    service: AsyncClient, conditions: Sequence[str], in_flight: bool | None, failed: bool, limit: int, as_json: bool
) -> None:
    """List requests: by queue, by outcome, or by the leading parts of an index."""
    query = query_in(conditions)
    if failed and (in_flight or "outcome" in query):
        raise click.UsageError("--failed means outcome=failed. Leave out --in-flight, and any other outcome.")
    if in_flight is not None:
        query.setdefault("in_flight", []).append(str(in_flight).lower())
    query |= {"outcome": ["failed"]} if failed else {}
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
        console = display.console()
        console.print(display.listing(found, console.width))
    else:
        click.echo("No request matches.", err=True)
    await warn_about(service, query)


@click.command()
@click.argument("uuid")
@as_json
@with_client
async def show(service: AsyncClient, uuid: str, as_json: bool) -> None:
    """Show a request, with its keys, its history, its attempts and its traceback."""
    request = await service.get(uuid)
    keys, history = [key async for key in service.keys(uuid)], [version async for version in service.history(uuid)]
    attempts = []
    if request.attempt:
        with suppress(NotFound):  # The first release keeps none.
            attempts = [attempt async for attempt in service.attempts(uuid)]
    place = (await places_of(service, [request])).get(request.uuid)
    if as_json:
        line = {"place": place.number, "holder": place.holder} if place else {}
        _print_json(request.document | {"keys": keys, "history": history, "attempts": attempts} | line)
        return
    console = display.console()
    console.print(_fields(request, place))
    for section in (_keys(keys), _versions(request, history), *([_attempts(attempts)] if attempts else [])):
        console.print("", section)
    output = await kept_beside(service, request.uuid) if "run" in request.data and not request.in_flight else None
    for heading, details in (*_details(request, attempts), *([("Output", output)] if output else [])):
        console.print("", Text(heading, "bold"), sep="\n")
        console.print(display.paragraph(details), soft_wrap=True)


def _fields(request: Request, place: Place | None) -> RenderableType:
    fields: JsonObject = {"line": place and str(place), **request.document}
    rows = (
        (plain(name), plain(display.summary_of(value) if name in _ERRORS else value))
        for name, value in fields.items()
        if value not in (None, []) and name != "status"
    )
    return table([Column("Status", no_wrap=True), Column(display.status(request.status), overflow="fold")], rows)


def _keys(keys: list[JsonObject]) -> RenderableType:
    rows = ([plain("  ".join(map("{}={}".format, key["key_name"].split(","), key["parts"])))] for key in keys)
    return table([Column("Keys", overflow="fold")], rows)


def _versions(request: Request, history: list[JsonObject]) -> RenderableType:
    """A version has a state and no status: in state 1, queued work may be running or waiting."""
    states = ("initiated", "in progress", request.outcome)
    rows = (
        [*map(plain, (each["version"], each["time"], states[each["state"]], each["progress"], each["display_message"]))]
        for each in history
    )
    return table(["Version", "Time", "State", "Done", "Message"], rows)


def _attempts(attempts: list[JsonObject]) -> RenderableType:
    rows = (
        [
            *map(plain, (each["attempt"], each["worker"], each["started"], each["end"] or "running")),
            plain(display.summary_of(each["error"])),
        ]
        for each in attempts
    )
    return table([Column(name, overflow="fold") for name in ("Attempt", "Worker", "Started", "End", "Error")], rows)


def _details(request: Request, attempts: list[JsonObject]) -> Iterator[tuple[str, str]]:
    """Each different traceback once, with the latest last."""
    numbers: dict[str, list[str]] = {}
    for attempt in attempts:
        if details := (attempt["error"] or {}).get("details"):
            numbers[details] = [*numbers.pop(details, []), str(attempt["attempt"])]
    for details, among in numbers.items():
        yield f"Details of attempt{'s' if len(among) > 1 else ''} {', '.join(among)}", details
    if (details := (request.error or request.last_error or {}).get("details")) and details not in numbers:
        yield "Details of the error", details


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
    display.console().print(table([f"{report['step'].capitalize()} (UTC)", *numbers], rows))
    for gap in report["gaps"]:
        click.echo(f"Counts are missing from {gap['from']} to {gap['to']}.", err=True)
