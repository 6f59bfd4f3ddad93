"""`stats`."""

import json
from typing import Any

import click
from rich.table import Column

from activity_service.cli import display
from activity_service.cli.calling import as_json, time_in, with_client
from activity_service.cli.display import table
from activity_service.client import AsyncClient

_COUNTS = ("created", "succeeded", "failed", "canceled")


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
    span |= {end: time_in(span[end]) for end in ("since", "until")}
    report = await service.stats(**span)
    if as_json:
        click.echo(json.dumps(report))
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
