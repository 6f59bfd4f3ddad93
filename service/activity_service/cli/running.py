"""`run`: tracks any command. With `--exclusive`, it is a lock across machines."""

import os
import socket
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import PurePath

import click

from activity_service.cli.calling import pairs_in, with_client
from activity_service.cli.display import printable
from activity_service.cli.supervising import supervise
from activity_service.client import ActivityError, AsyncClient, EntityBusy, Fields, NotFound

_OWN_PATHS = ("run", "indices", "foreignKeys")


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--exclusive", multiple=True, metavar="PATH=VALUE", help="Names the entity. Repeat it for several parts.")
@click.option("--data", multiple=True, metavar="PATH=VALUE", help="More to find it by: alone, or all together.")
@click.option("--message", help="What people see. By default, the program's name; its arguments are never sent.")
@click.option("--wait", type=click.FloatRange(0), default=0, help="Seconds to wait for an entity that is busy.")
@click.option(
    "--heartbeat",
    type=click.FloatRange(1),
    default=30,
    show_default=True,
    help="If this process is killed, the request fails within so many seconds.",
)
@click.argument("command", nargs=-1, required=True)
@with_client
async def run(
    service: AsyncClient,
    exclusive: Sequence[str],
    data: Sequence[str],
    message: str | None,
    wait: float,
    heartbeat: float,
    command: Sequence[str],
) -> int:
    """Run a command as a tracked request, and exit with its code. It is stopped if the request is canceled."""
    fields = _fields(pairs_in(exclusive), pairs_in(data), printable(message or PurePath(command[0]).name))
    give_up, code = time.monotonic() + wait, None
    try:
        async with AsyncExitStack() as stack:
            while True:
                try:
                    tracked = await stack.enter_async_context(service.track(heartbeat=heartbeat, **fields))
                    break
                except EntityBusy as busy:
                    if time.monotonic() >= give_up:
                        raise EntityBusy(
                            busy.problem | {"detail": f"The entity is busy with request {busy.holder}."}
                        ) from None
                    with suppress(TimeoutError, NotFound):
                        await service.wait(busy.holder, give_up - time.monotonic())
            code = await supervise(command, tracked.lost)
            failure = {"code": "exit_code", "message": f"The command exited with {code}."} if code else None
            await tracked.update(state=2, result={"exit_code": code}, error=failure)
    except ActivityError as error:
        if code is None:
            raise
        click.echo(f"The command's end was not recorded: {printable(error)}", err=True)
    return code


def _fields(entity: list[tuple[str, str]], others: list[tuple[str, str]], message: str) -> Fields:
    values = dict(entity + others)
    if len(values) < len(entity + others):
        raise click.UsageError("A path is given twice. Give each one value.")
    for path, value in values.items():
        if not value or path in _OWN_PATHS:
            raise click.UsageError(f"{path} is a path that run keeps for itself." if value else f"{path} has no value.")
    paths = ",".join(path for path, _ in entity)
    indices = list(dict.fromkeys(filter(None, (paths, ",".join(values), *(path for path, _ in others)))))
    origin = {"machine": socket.gethostname(), "pid": os.getpid()}
    fields = Fields(display_message=message, data={"run": origin, **values, "indices": indices})
    return fields | Fields(exclusive=paths) if paths else fields
