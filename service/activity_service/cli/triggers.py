"""`triggers`: templates for queued work, which a schedule, a secret URL or a call turns into a run."""

import json
from collections.abc import Sequence
from typing import IO

import click

from activity_service.cli import display
from activity_service.cli.calling import as_json, pairs_in, with_client
from activity_service.cli.display import printable
from activity_service.cli.replacing import replace_record
from activity_service.cli.retry import secrets_in
from activity_service.cli.run.command import data_of
from activity_service.client import AsyncClient, Request
from activity_service.client.models import JsonObject
from activity_service.client.transport import segment


@click.group()
def triggers() -> None:
    """Enqueue work on a schedule, by a secret URL, or by hand. Changing one needs an admin key."""


@triggers.command()
@click.argument("name")
@click.argument("data", nargs=-1, metavar="[PATH=VALUE]...")
@click.option("--queue", required=True, help="Where its runs go.")
@click.option("--exclusive", multiple=True, metavar="PATH=VALUE", help="Names the entity, so that runs don't overlap.")
@click.option("--in-line", is_flag=True, help="A run waits in line for a busy entity.")
@click.option("--schedule", metavar="CRON", help="When it runs by itself, as in '0 2 * * *'.")
@click.option("--timezone", metavar="NAME", help="The schedule's, as in Europe/Berlin. By default, UTC.")
@click.option("--secrets", type=click.File("rb"), help="A JSON object that only its worker sees. - is stdin.")
@as_json
@with_client
async def add(
    service: AsyncClient,
    name: str,
    data: Sequence[str],
    queue: str,
    exclusive: Sequence[str],
    in_line: bool,
    schedule: str | None,
    timezone: str | None,
    secrets: IO[bytes] | None,
    as_json: bool,
) -> None:
    """Add or replace a trigger. The values are its runs' data. One that is disabled stays so."""
    entity, others = pairs_in(exclusive), pairs_in(data)
    if in_line and not entity:
        raise click.UsageError("--in-line waits for an entity. Name one with --exclusive.")
    request: JsonObject = {"queue": queue}
    request |= {"data": data_of(entity, others)} if entity or others else {}
    request |= {"exclusive": ",".join(dict(entity))} if entity else {}
    request |= {"secrets": secrets_in(secrets)} if secrets else {}
    body = {"request": request, "schedule": schedule, "timezone": timezone, "on_conflict": "wait" if in_line else None}
    _tell((await replace_record(service, _path(name), lambda _: body))[1], as_json)


def _path(name: str) -> str:
    return f"/v1/triggers/{segment(name)}"


def _tell(trigger: JsonObject, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(trigger))
        return
    does = f"enqueues to {trigger['request']['queue']}" if trigger["enabled"] else "is disabled"
    when = f" Its next run is at {display.to_the_second(trigger['next_run'])}." if trigger["next_run"] else ""
    click.echo(printable(f"{trigger['name']} {does}.{when}"))
    if "hook_url" in trigger:
        click.echo(printable(f"Its hook URL, which is shown only now: {trigger['hook_url']}"))


@triggers.command("list")
@as_json
@with_client
async def list_triggers(service: AsyncClient, as_json: bool) -> None:
    """List the triggers, without their secrets."""
    found = [trigger async for trigger in service.items("/v1/triggers")]
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        display.print_table(("Trigger", "Status", "Queue", "Schedule", "Next run"), map(_row, found))
    else:
        click.echo("There is no trigger.", err=True)


def _row(trigger: JsonObject) -> list[object]:
    schedule = trigger["schedule"] and f"{trigger['schedule']} ({trigger['timezone']})"
    status = "on" if trigger["enabled"] else "off"
    return [trigger["name"], status, trigger["request"]["queue"], schedule, display.to_the_second(trigger["next_run"])]


@triggers.command()
@click.argument("name")
@as_json
@with_client
async def run(service: AsyncClient, name: str, as_json: bool) -> None:
    """Enqueue one run, and print its uuid."""
    made = await service.call("POST", f"{_path(name)}/run")
    click.echo(json.dumps(made) if as_json else printable(made["uuid"]))


@triggers.command()
@click.argument("name")
@click.option("--limit", type=click.IntRange(1, 1000), default=20, show_default=True, help="How many at most.")
@as_json
@with_client
async def runs(service: AsyncClient, name: str, limit: int, as_json: bool) -> None:
    """List a trigger's latest runs."""
    found = (await service.call("GET", f"{_path(name)}/requests", None, {"limit": limit}))["items"]
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        console = display.console()
        console.print(display.listing(list(map(Request.of, found)), console.width))
    else:
        click.echo("It has no run.", err=True)


@triggers.command()
@click.argument("name")
@as_json
@with_client
async def disable(service: AsyncClient, name: str, as_json: bool) -> None:
    """Stop a trigger from enqueuing. The runs that it made go on."""
    _tell(await _switch(service, name, enabled=False), as_json)


@triggers.command()
@click.argument("name")
@as_json
@with_client
async def enable(service: AsyncClient, name: str, as_json: bool) -> None:
    """Let a disabled trigger enqueue again."""
    _tell(await _switch(service, name, enabled=True), as_json)


async def _switch(service: AsyncClient, name: str, enabled: bool) -> JsonObject:
    await service.call("GET", _path(name))  # A mistyped name is "not found", and no empty trigger.
    return (await replace_record(service, _path(name), lambda found: (found or {}) | {"enabled": enabled}))[1]


@triggers.command()
@click.argument("name")
@as_json
@with_client
async def rotate(service: AsyncClient, name: str, as_json: bool) -> None:
    """Give a trigger a new hook URL. The old one stops working at once."""
    _tell(await service.call("POST", f"{_path(name)}/rotate"), as_json)


@triggers.command()
@click.argument("name")
@with_client
async def remove(service: AsyncClient, name: str) -> None:
    """Remove a trigger. Its runs stay."""
    await service.call("DELETE", _path(name))
    click.echo(f"Removed {printable(name)}.")
