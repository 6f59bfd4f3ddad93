"""`apply`: makes a namespace match a file. It imports its parts only when it runs, so that the others start quickly."""

import json
import os
import re
from pathlib import Path

import click

from activity_service.cli.bulk import confirm
from activity_service.cli.calling import BAD_INPUT, FAILED, with_client
from activity_service.cli.display import printable
from activity_service.client import ActivityError, AsyncClient
from activity_service.client.models import JsonObject


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--diff", is_flag=True, help="Change nothing, and exit with 1 if anything differs.")
@click.option("--prune", is_flag=True, help="Also remove what the file lacks.")
@click.option("--yes", "-y", is_flag=True, help="Don't ask before removing.")
@click.option("--show-secrets", is_flag=True, help="Print secrets, variables' values, and new hook URLs.")
@with_client
async def apply(service: AsyncClient, file: Path, diff: bool, prune: bool, yes: bool, show_secrets: bool) -> int | None:
    """Make the triggers, monitors, webhooks, queues and roles match a TOML file. It needs an admin key."""
    from activity_service.cli.apply.file import read_file
    from activity_service.cli.apply.plan import plan, put, remove
    from activity_service.wrapper.expressions import Mistake

    wanted = {}
    try:
        wanted = read_file(file, os.environ)
        changes = await plan(service, wanted, prune, show_secrets)
    except Mistake as mistake:
        written = str([each.written for each in wanted.values()])
        for line in mistake.args:
            told = line if show_secrets else _without_values(line, written)
            click.echo(printable(f"Error: {file}: {told}"), err=True)
        click.echo("Nothing was changed.", err=True)
        return BAD_INPUT
    for change in changes:
        click.echo("\n    ".join(map(printable, (f"{change.sign} {change.item}", *change.lines))))
    if diff or not changes:
        click.echo(f"{len(changes):,} to change." if changes else "Nothing differs.")
        return FAILED if changes else None
    if (removals := sum(change.sign == "-" for change in changes)) and not yes:
        confirm(f"Remove the {removals:,} marked -?")
    for done, change in enumerate(changes):
        try:
            if change.wanted is None:
                await remove(service, change.item)
            else:
                _, stored = await put(service, change.item, change.wanted.body)
                _tell_of_secrets(change.item.kind, change.wanted.body, stored, show_secrets)
        except ActivityError:
            click.echo(printable(f"Stopped at {change.item}, with {done:,} done. Apply again to go on."), err=True)
            raise
    click.echo(f"{len(changes):,} changed.")
    return None


def _without_values(message: str, written: str) -> str:
    """The service quotes what it refuses, or its start. That may have come from a variable."""
    for name in set(re.findall(r"\$\{(\w+)", written)):
        value = os.environ.get(name, "")
        for form in (repr(value)[1:-1], json.dumps(value)[1:-1], value, value.strip()):
            if len(form) > 3:
                message = re.sub(rf"{re.escape(form)}|{re.escape(form[:12])}[^'\"]*", f"${{{name}}}", message)
    return message


def _tell_of_secrets(kind: str, sent: JsonObject, stored: JsonObject, show: bool) -> None:
    for field in (stored.keys() & {"hook_url", "secret"}) - sent.keys():
        told = stored[field] if show else f"not shown. `{kind} rotate` shows a new one."
        click.echo(printable(f"The {field} of {stored['name']}: {told}"))
