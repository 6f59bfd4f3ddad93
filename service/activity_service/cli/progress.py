"""`progress`."""

import asyncio
import os
from typing import Any

import click

from activity_service.cli.calling import with_client
from activity_service.cli.display import printable
from activity_service.client import AsyncClient, Fields, Unavailable

_VARIABLE = "ACTIVITY_REQUEST"


class _ForItsRequest(click.Command):
    """The request's own URL says which service to call."""

    def invoke(self, ctx: click.Context) -> Any:
        params = ctx.params
        if params["request"] is None and os.environ.get(_VARIABLE) == "":  # `run --anyway` could not track it.
            return None
        if params["request"] is None:
            raise click.UsageError(f"{_VARIABLE} is not set. Call this under `run`, or pass --request.", ctx)
        url, _, params["request"] = params["request"].rpartition("/v1/requests/")
        params["url"] = url or params["url"]
        return super().invoke(ctx)


@click.command(cls=_ForItsRequest, context_settings={"default_map": {"retry_for": 1}})
@click.argument("percent", metavar="[PERCENT]")
@click.argument("message", required=False)
@click.option("--request", envvar=_VARIABLE, show_envvar=True, help="Its URL, which `run` sets, or its uuid.")
@with_client
async def progress(service: AsyncClient, percent: str, message: str | None, request: str) -> None:
    """Tell how far a command under `run` has come. If the service is away, it says so and exits with 0."""
    try:
        async with asyncio.timeout(click.get_current_context().params["retry_for"] + 1):
            await service.update(request, **_fields(percent, message))
    except (Unavailable, TimeoutError):
        click.echo("The progress was not recorded: the service did not answer.", err=True)


def _fields(percent: str, message: str | None) -> Fields:
    try:
        number = float(percent.removesuffix("%"))
    except ValueError:
        if message is None:
            return Fields(state=1, display_message=printable(percent))
        number = -1
    if not 0 <= number <= 100:
        raise click.UsageError(f"PERCENT must be a number from 0 to 100, and not {percent!r}.")
    fields = Fields(state=1, progress=number)
    return fields if message is None else fields | Fields(display_message=printable(message))
