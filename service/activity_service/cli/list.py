"""`list`."""

import json
from collections.abc import Sequence
from contextlib import aclosing

import click
from click.core import ParameterSource

from activity_service.cli import display
from activity_service.cli.calling import as_json, query_in, warn_about, with_client
from activity_service.cli.spreadsheet import csv_of
from activity_service.client import AsyncClient, Request
from activity_service.client.models import Json


@click.command("list")
@click.argument("conditions", nargs=-1, metavar="[PATH=VALUE]...")
@click.option("--in-flight/--complete", default=None, help="Only those in flight, or only those that are not.")
@click.option("--failed", is_flag=True, help="Only those that failed.")
@click.option("--parent", metavar="UUID", help="The members of this group, oldest first.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with times and durations. It has all, unless --limit.")
@click.option("--limit", type=click.IntRange(0), default=100, show_default=True, help="How many at most; 0 is all.")
@as_json
@with_client
async def list_requests(
    service: AsyncClient,
    conditions: Sequence[str],
    in_flight: bool | None,
    failed: bool,
    parent: str | None,
    as_csv: bool,
    limit: int,
    as_json: bool,
) -> None:
    """List requests: by queue, by outcome, by group, or by the leading parts of an index."""
    query = query_in(conditions)
    if failed and (in_flight or "outcome" in query):
        raise click.UsageError("--failed means outcome=failed. Leave out --in-flight, and any other outcome.")
    if as_csv and as_json:
        raise click.UsageError("Give --csv or --json, not both.")
    if parent is not None and query.keys() - {"outcome"}:
        raise click.UsageError("--parent goes only with outcome=…, --failed, --in-flight and --complete.")
    if as_csv and click.get_current_context().get_parameter_source("limit") is ParameterSource.DEFAULT:
        limit = 0
    if in_flight is not None:
        query.setdefault("in_flight", []).append(str(in_flight).lower())
    query |= {"outcome": ["failed"]} if failed else {}
    found: list[Request] = []
    outcomes: Json = query.get("outcome")
    matches = service.find(query) if parent is None else service.members(parent, outcome=outcomes, in_flight=in_flight)
    async with aclosing(matches) as requests:
        async for request in requests:
            if limit and len(found) == limit:
                click.echo(f"There are more than {limit}. Raise --limit, or pass --limit 0.", err=True)
                break
            found.append(request)
    if as_json:
        click.echo(json.dumps([request.document for request in found]))
    elif as_csv:
        click.echo(csv_of(found), nl=False)
    elif found:
        console = display.console()
        console.print(display.listing(found, console.width))
    else:
        click.echo("No request matches.", err=True)
    if parent is None:
        await warn_about(service, query)
