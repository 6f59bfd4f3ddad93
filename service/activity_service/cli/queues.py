"""`queues`, `pause`, `resume` and `limit`."""

import json
import re
from collections.abc import Sequence

import click
from rich.table import Column
from rich.text import Text

from activity_service.cli import display
from activity_service.cli.calling import as_json, with_client
from activity_service.cli.display import plain, printable
from activity_service.client import AsyncClient, QueueLimits, Rate
from activity_service.client.models import JsonObject

_COUNTS = ("ready", "delayed", "running", "blocked")


@click.command()
@click.argument("names", nargs=-1, metavar="[QUEUE]...")
@as_json
@with_client
async def queues(service: AsyncClient, names: Sequence[str], as_json: bool) -> None:
    """Show how much work each queue has, its limits, and whether it is paused."""
    found = [await service.queue(name) for name in names or [name async for name in service.queues()]]
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        numbers = (Column(name.capitalize(), justify="right") for name in (*_COUNTS, "oldest wait"))
        limited = any(map(_limits_of, found))
        headings: list[Column | str] = [
            Column("Queue", overflow="fold"),
            "Status",
            *numbers,
            *(["Limits"] if limited else []),
        ]
        display.console().print(display.table(headings, (_row(queue)[: len(headings)] for queue in found)))
        if any(queue["capped"] for queue in found):
            click.echo("A + means that the service stopped counting, so there may be more.", err=True)
    else:
        click.echo("No queue is in use.", err=True)


def _row(queue: JsonObject) -> list[Text | str]:
    counts = (f"{queue.get(name, 0):,}{'+' if queue['capped'] else ''}" for name in _COUNTS)
    status = Text("paused", "yellow") if queue["paused"] else Text("active")
    return [plain(queue["name"]), status, *counts, display.span(queue["oldest_ready_seconds"]), _limits_of(queue)]


def _limits_of(queue: JsonObject) -> str:
    most, rate = queue.get("max_running"), queue.get("rate")
    return ", ".join(filter(None, (most and f"{most:,} at once", rate and f"{rate['claims']:,} in {rate['per']:g} s")))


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


@click.command()
@click.argument("queue")
@click.option("--max-running", metavar="N|none", help="The most jobs that workers may hold at once.")
@click.option("--rate", metavar="N/SECONDS|none", help="The most jobs that are handed out in any span, as in 100/60.")
@as_json
@with_client
async def limit(service: AsyncClient, queue: str, max_running: str | None, rate: str | None, as_json: bool) -> None:
    """Set a queue's limits, across all workers. One that is not given stays, and `none` removes it."""
    limits = QueueLimits()
    if max_running is not None:
        found = _parsed("--max-running", max_running, r"\d{1,9}", "10")
        limits["max_running"] = int(found[0]) if found else None
    if rate is not None:
        found = _parsed("--rate", rate, r"(\d{1,9})/(\d{1,9}(?:\.\d+)?)", "100/60")
        limits["rate"] = Rate(claims=int(found[1]), per=float(found[2])) if found else None
    if not limits:
        raise click.UsageError("Give --max-running or --rate. `queues` shows the limits.")
    limited = await service.limit_queue(queue, **limits)
    click.echo(json.dumps(limited) if as_json else f"Limits of {printable(queue)}: {_limits_of(limited) or 'none'}.")


def _parsed(flag: str, text: str, pattern: str, example: str) -> re.Match[str] | None:
    if (found := re.fullmatch(pattern, text)) or text == "none":
        return found
    raise click.BadParameter(f"write it like {example}, or none to remove it.", param_hint=flag)


def _tell(done: str, queue: JsonObject, as_json: bool) -> None:
    counts = ", ".join(f"{queue[name]:,} {name}" for name in _COUNTS if name != "blocked" or queue.get(name))
    click.echo(json.dumps(queue) if as_json else f"{done} {printable(queue['name'])}: {counts}.")
