"""`show`."""

import json
from collections.abc import Iterator
from contextlib import suppress

import click
from rich.console import RenderableType
from rich.table import Column
from rich.text import Text

from activity_service.cli import display
from activity_service.cli.calling import as_json, with_client
from activity_service.cli.display import plain, table
from activity_service.cli.durations import Usual, usual_for
from activity_service.cli.places import Place, places_of
from activity_service.cli.run.capture import kept_beside
from activity_service.client import AsyncClient, NotFound, Request
from activity_service.client.models import JsonObject

_ERRORS = ("error", "last_error")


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
    usual = await usual_for(service, request)
    if as_json:
        line: JsonObject = {"place": place.number, "holder": place.holder} if place else {}
        line |= {"usual": usual._asdict()} if usual else {}
        click.echo(json.dumps(request.document | {"keys": keys, "history": history, "attempts": attempts} | line))
        return
    console = display.console()
    console.print(_fields(request, place, usual))
    for section in (_keys(keys), _versions(request, history), *([_attempts(attempts)] if attempts else [])):
        console.print("", section)
    output = await kept_beside(service, request.uuid) if "run" in request.data and not request.in_flight else None
    for heading, details in (*_details(request, attempts), *([("Output", output)] if output else [])):
        console.print("", Text(heading, "bold"), sep="\n")
        console.print(display.paragraph(details), soft_wrap=True)


def _fields(request: Request, place: Place | None, usual: Usual | None) -> RenderableType:
    fields: JsonObject = {
        "line": place and str(place),
        "took": display.took(request) or None,
        "usual": usual and str(usual),
        "members": display.counts_of(request) or None,
        **request.document,
    }
    if request.group:
        fields["group"] = {name: value for name, value in fields["group"].items() if name != "members"}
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
    columns = {"version": "Version", "time": "Time", "state": "State", "progress": "Done", "display_message": "Message"}
    if any(each.get("by") for each in history):
        columns["by"] = "By"
    named = (each | {"state": states[each["state"]]} for each in history)
    return table(list(columns.values()), ([plain(each.get(name)) for name in columns] for each in named))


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
