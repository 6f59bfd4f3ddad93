"""`cancel`."""

from collections.abc import Sequence
from functools import partial

import click

from activity_service.cli.bulk import Change, Result, apply_change, yes
from activity_service.cli.calling import as_json, with_client
from activity_service.client import AsyncClient


@click.command()
@click.argument("uuid", metavar="UUID... | PATH=VALUE...")
@click.argument("more", nargs=-1, metavar="")
@yes
@as_json
@with_client
async def cancel(service: AsyncClient, uuid: str, more: Sequence[str], yes: bool, as_json: bool) -> int | None:
    """Cancel requests: by uuid, or all in flight that a query finds."""
    change = Change("Cancel", "Canceled", lambda each: each.in_flight, partial(_cancel, service))
    return await apply_change(service, change, [uuid, *more], {"in_flight": ["true"]}, yes, as_json)


async def _cancel(service: AsyncClient, uuid: str) -> Result:
    """The service answers a repeated cancel as it did the first, so only a read tells them apart."""
    is_new = (await service.get(uuid)).in_flight
    request = await service.cancel(uuid)
    return Result(request, is_new, f"Canceled {request.uuid}." if is_new else f"{request.uuid} was canceled before.")
