"""`audit`."""

import json
from contextlib import aclosing

import click

from activity_service.cli.calling import as_json, with_client
from activity_service.cli.display import print_table, to_the_second
from activity_service.client import AsyncClient
from activity_service.client.models import JsonObject

_FIELDS = ("by", "action", "subject", "peer")


@click.command()
@click.option("--limit", type=click.IntRange(1), default=50, show_default=True, help="How many at most.")
@as_json
@with_client
async def audit(service: AsyncClient, limit: int, as_json: bool) -> None:
    """Show who did what in the namespace in --url, newest first. It needs an admin key."""
    found: list[JsonObject] = []
    async with aclosing(service.audit()) as listed:
        while len(found) < limit and (entry := await anext(listed, None)):
            found.append(entry)
    if as_json:
        click.echo(json.dumps(found))
    elif found:
        rows = ((to_the_second(entry["time"]), *(entry[name] for name in _FIELDS)) for entry in found)
        print_table(("Time", *map(str.capitalize, _FIELDS)), rows)
    else:
        click.echo("The audit has no entry.", err=True)
