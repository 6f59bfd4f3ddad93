"""`monitors`: work that is expected on a schedule."""

import json
import math
from collections.abc import Sequence
from contextlib import aclosing
from urllib.parse import parse_qs, urlencode

import click
from rich.table import Column
from rich.text import Text

from activity_service.cli import display
from activity_service.cli.calling import FAILED, as_json, pairs_in, warn_unless_indexed, with_client
from activity_service.cli.display import plain, printable
from activity_service.cli.run.command import Seconds
from activity_service.client import AsyncClient, NoIndex, Request
from activity_service.client.models import JsonObject

_COLOURS = {"up": "green", "down": "red"}


@click.group()
def monitors() -> None:
    """Notice work that never started. A miss is a failed request, so a webhook tells of it."""


@monitors.command()
@click.argument("name")
@click.argument("conditions", nargs=-1, required=True, metavar="PATH=VALUE...")
@click.option("--schedule", required=True, metavar="CRON", help="When a run is expected, as in '0 2 * * *'.")
@click.option("--timezone", metavar="NAME", help="The schedule's, as in Europe/Berlin. By default, UTC.")
@click.option("--grace", type=Seconds(0, math.inf, max_open=True), help="How late a run may start. By default, 300.")
@as_json
@with_client
async def add(
    service: AsyncClient,
    name: str,
    conditions: Sequence[str],
    schedule: str,
    timezone: str | None,
    grace: float | None,
    as_json: bool,
) -> None:
    """Add or replace a monitor. At each tick, it expects a request that the query finds."""
    query = urlencode(pairs_in(conditions), safe="/:@")
    monitor = await service.put_monitor(name, query=query, schedule=schedule, timezone=timezone, grace=grace)
    next_check = display.to_the_second(monitor["next_check"])
    told = f"{name} expects a run at {_schedule_of(monitor)}. Its next check is at {next_check}."
    click.echo(json.dumps(monitor) if as_json else printable(told))
    await warn_unless_indexed(service, query)


@monitors.command("list")
@as_json
@with_client
async def list_monitors(service: AsyncClient, as_json: bool) -> None:
    """List the monitors, and whether each one's last tick had a run."""
    found = [monitor async for monitor in service.monitors()]
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        headings = ("Monitor", "Status", "Query", "Schedule", "Last run", "Next check")
        display.console().print(display.table([Column(name, overflow="fold") for name in headings], map(_row, found)))
    else:
        click.echo("There is no monitor.", err=True)


def _row(monitor: JsonObject) -> list[Text]:
    if monitor.get("enabled") is False:
        monitor = monitor | {"status": "off", "next_check": None}
    times = (display.to_the_second(monitor[name]) for name in ("last_run", "next_check"))
    rest = (monitor["query"], _schedule_of(monitor), *times)
    return [plain(monitor["name"]), Text(monitor["status"], _COLOURS.get(monitor["status"], "")), *map(plain, rest)]


def _schedule_of(monitor: JsonObject) -> str:
    return f"{monitor['schedule']} ({monitor['timezone']})"


@monitors.command()
@click.argument("name")
@as_json
@with_client
async def test(service: AsyncClient, name: str, as_json: bool) -> int | None:
    """Check that a monitor's query finds a run, and exit with 1 if it finds none. It changes nothing."""
    monitor = await service.monitor(name)
    run = await _a_run(service, monitor["query"])
    if as_json:
        click.echo(json.dumps(monitor | {"run": run and run.document}))
    else:
        found = f"the run {run.uuid}, of {run.created:%Y-%m-%dT%H:%M:%SZ}" if run else "no run"
        click.echo(printable(f"{name} is {monitor['status']}. Its query, {monitor['query']}, finds {found}."))
    if not run:
        await warn_unless_indexed(service, monitor["query"])
    return None if run else FAILED


async def _a_run(service: AsyncClient, query: str) -> Request | None:
    """The query also finds the monitor's own misses, which are no runs."""
    try:
        async with aclosing(service.find(parse_qs(query.removeprefix("?"), keep_blank_values=True))) as found:
            return await anext((each async for each in found if (each.error or {}).get("code") != "missed_run"), None)
    except NoIndex:
        return None


@monitors.command()
@click.argument("name")
@with_client
async def remove(service: AsyncClient, name: str) -> None:
    """Remove a monitor. The misses that it recorded stay."""
    await service.monitor(name)  # A mistyped name must not look like success.
    await service.delete_monitor(name)
    click.echo(f"Removed {printable(name)}.")
