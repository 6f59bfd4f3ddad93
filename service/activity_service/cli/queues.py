"""`queues`, `pause` and `resume`."""

import json
from collections.abc import Sequence

import click
from rich.table import Column
from rich.text import Text

from activity_service.cli import display
from activity_service.cli.calling import as_json, with_client
from activity_service.cli.display import plain, printable
from activity_service.client import AsyncClient
from activity_service.client.models import JsonObject

_COUNTS = ("ready", "delayed", "running", "blocked")


@click.command()
@click.argument("names", nargs=-1, metavar="[QUEUE]...")
@as_json
@with_client
async def queues(service: AsyncClient, names: Sequence[str], as_json: bool) -> None:
    """Show how much work each queue has, and whether it is paused."""
    found = [await service.queue(name) for name in names or [name async for name in service.queues()]]
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        numbers = (Column(name.capitalize(), justify="right") for name in (*_COUNTS, "oldest wait"))
        display.console().print(display.table([Column("Queue", overflow="fold"), "Status", *numbers], map(_row, found)))
        if any(queue["capped"] for queue in found):
            click.echo("A + means that the service stopped counting, so there may be more.", err=True)
    else:
        click.echo("No queue is in use.", err=True)


def _row(queue: JsonObject) -> list[Text | str]:
    counts = (f"{queue.get(name, 0):,}{'+' if queue['capped'] else ''}" for name in _COUNTS)
    status = Text("paused", "yellow") if queue["paused"] else Text("active")
    return [plain(queue["name"]), status, *counts, display.span(queue["oldest_ready_seconds"])]


@click.command()
@click.argument("queue")
@as_json
@with_client
async def pause(service: AsyncClient, queue: str, as_json: bool) -> None:
    """Stop handing out a queue's work. Jobs in hand go on, and new ones are accepted."""
    _tell("Paused", await service.pause(queue), as_json)


@click.command()
@click.argument("queue")
@as_json
@with_client
async def resume(service: AsyncClient, queue: str, as_json: bool) -> None:
    """Hand out a paused queue's work again."""
    _tell("Resumed", await service.resume(queue), as_json)


def _tell(done: str, queue: JsonObject, as_json: bool) -> None:
    counts = ", ".join(f"{queue[name]:,} {name}" for name in _COUNTS if name != "blocked" or queue.get(name))
    click.echo(json.dumps(queue) if as_json else f"{done} {printable(queue['name'])}: {counts}.")
