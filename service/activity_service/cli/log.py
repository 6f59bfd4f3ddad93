"""`log`."""

import asyncio
import json
import math
from collections.abc import AsyncGenerator
from contextlib import aclosing
from datetime import UTC, datetime

import click
import msgspec

from activity_service.cli.calling import as_json, with_client
from activity_service.cli.display import printable
from activity_service.client import AsyncClient, LogLine

_STOPS_WITHIN = 16


@click.command()
@click.argument("uuid")
@click.option("--follow", "-f", is_flag=True, help="Go on until the request ends.")
@click.option("--tail", type=click.IntRange(1, 10_000), help="Begin with the last so many lines.")
@click.option("--times", is_flag=True, help="Show each line's time, attempt and stream.")
@as_json
@with_client
async def log(service: AsyncClient, uuid: str, follow: bool, tail: int | None, times: bool, as_json: bool) -> None:
    """Print a request's log. Control characters are shown as escapes."""
    last = None
    async with aclosing(_lines(service, uuid.strip(), tail, follow)) as lines:
        async for line in lines:
            if last is not None and line.number > last + 1:
                click.echo(f"[{line.number - last - 1:,} lines were dropped]", err=True)
            click.echo(json.dumps(msgspec.to_builtins(line)) if as_json else _shown(line, times))
            last = line.number
    if last is None:
        click.echo("Its log is empty.", err=True)


async def _lines(service: AsyncClient, uuid: str, tail: int | None, follow: bool) -> AsyncGenerator[LogLine]:
    """A command under `run` hears of a cancel only afterwards, and prints its last words as it stops."""
    after = None
    async for line in service.read_log(uuid, tail=tail, follow=follow):
        yield line
        after = line.number
    request = await service.get(uuid) if follow else None
    if request and request.finished and "run" in request.data and request.result is None:
        left = min(_STOPS_WITHIN, _STOPS_WITHIN - (datetime.now(UTC) - request.finished).total_seconds())
        if left > 0:
            click.echo(f"It has ended ({request.outcome}). Waiting {left:.0f} s for its last lines.", err=True)
        for _ in range(math.ceil(left)):
            await asyncio.sleep(1)
            async for line in service.read_log(uuid, after=after):
                yield line
                after = line.number


def _shown(line: LogLine, times: bool) -> str:
    about = (f"{line.time:%Y-%m-%dT%H:%M:%SZ}", line.attempt and f"#{line.attempt}", line.stream) if times else ()
    return "\t".join(map(printable, " ".join([*map(str, filter(None, about)), line.text]).split("\t")))
