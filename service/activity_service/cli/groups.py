"""`groups`: lets a shell script make one request of many."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Unpack

import click

from activity_service.cli.calling import FAILED, as_json, pairs_in, with_client
from activity_service.cli.display import counts_of, printable, summary_of
from activity_service.cli.run.command import data_of
from activity_service.client import AlreadyComplete, AsyncClient, GroupClosed, GroupSettings


@click.group()
def groups() -> None:
    """Start or seal a group. `run --parent` adds its members."""


@groups.command()
@click.option("--message", help="What people see.")
@click.option("--data", multiple=True, metavar="PATH=VALUE", help="To find it by: alone, or all together.")
@click.option("--max-running", type=int, help="How many members may run at once.")
@click.option("--stop-after", type=int, help="At this many failures, no more members start.")
@click.option("--tolerate", type=int, help="It succeeds if at most this many members fail or are canceled. Default 0.")
@click.option("--seal-within", type=int, help="It stops unless it is sealed within so many seconds. Default 3600.")
@as_json
@with_client
async def start(
    service: AsyncClient, message: str | None, data: Sequence[str], as_json: bool, **settings: Unpack[GroupSettings]
) -> None:
    """Start a group, and print its uuid."""
    values = data_of([], pairs_in(data)) if data else {}
    group = await service.create(group=settings, display_message=message and printable(message), data=values)
    click.echo(json.dumps(group.document) if as_json else printable(group.uuid))


@groups.command()
@click.argument("uuid")
@click.option("--wait", is_flag=True, help="Wait for its end, and exit with 1 unless it succeeded.")
@as_json
@with_client
async def seal(service: AsyncClient, uuid: str, wait: bool, as_json: bool) -> int | None:
    """Say that all members are in. The group ends once they have."""
    if (await service.get(uuid)).group is None:
        raise click.UsageError(f"{printable(uuid)} is no group. `groups start` makes one.")
    if wait:
        with suppress(AlreadyComplete, GroupClosed):  # It has stopped early, and its end says why.
            await service.seal(uuid)
    group = await (service.wait if wait else service.seal)(uuid)
    told = f"{group.uuid} {group.outcome or 'is sealed'}: {counts_of(group)}. {summary_of(group.error)}"
    click.echo(json.dumps(group.document) if as_json else printable(told.strip()))
    return FAILED if wait and group.outcome != "succeeded" else None
