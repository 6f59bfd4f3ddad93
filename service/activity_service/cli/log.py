"""`log`."""

import json
from contextlib import aclosing

import click
import msgspec

from activity_service.cli.calling import as_json, with_client
from activity_service.cli.display import printable
from activity_service.client import AsyncClient, LogLine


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
    async with aclosing(service.read_log(uuid.strip(), tail=tail, follow=follow)) as lines:
        async for line in lines:
            if last is not None and line.number > last + 1:
                click.echo(f"[{line.number - last - 1:,} lines were dropped]", err=True)
            click.echo(json.dumps(msgspec.to_builtins(line)) if as_json else _shown(line, times))
            last = line.number
    if last is None:
        click.echo("Its log is empty.", err=True)


def _shown(line: LogLine, times: bool) -> str:
    about = (f"{line.time:%Y-%m-%dT%H:%M:%SZ}", line.attempt and f"#{line.attempt}", line.stream) if times else ()
    return "\t".join(map(printable, " ".join([*map(str, filter(None, about)), line.text]).split("\t")))
