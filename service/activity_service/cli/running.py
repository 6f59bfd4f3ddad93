"""`run`: tracks any command. With `--exclusive`, it is a lock across machines."""

import asyncio
import ctypes
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import PurePath

import click

from activity_service.cli.calling import pairs_in, with_client
from activity_service.cli.display import printable
from activity_service.client import ActivityError, AsyncClient, AsyncTracked, EntityBusy, Fields, NotFound

_PASSED_ON = ("SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2")
_TYPED = ("SIGINT", "SIGQUIT")
_GRACE = 10.0
_PR_SET_PDEATHSIG = 1


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--exclusive", multiple=True, metavar="PATH=VALUE", help="Names the entity. Repeat it for several parts.")
@click.option("--data", multiple=True, metavar="PATH=VALUE", help="More to find it by. Each gets an index.")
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
            code = await _supervise(command, tracked)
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
    paths = ",".join(path for path, _ in entity)
    indices = [*filter(None, [paths]), *(path for path, _ in others)]
    origin = {"machine": socket.gethostname(), "pid": os.getpid()}
    fields = Fields(display_message=message, data={"run": origin, **values, "indices": indices})
    return fields | Fields(exclusive=paths) if paths else fields


async def _supervise(command: Sequence[str], tracked: AsyncTracked) -> int:
    """The exit code, as a shell would give it."""
    early: list[int] = []
    _on_signals(early.append)
    try:
        child = await asyncio.create_subprocess_exec(*command, preexec_fn=_tie_to_parent())
    except OSError as error:
        click.echo(f"Can't run {printable(command[0])}: {error.strerror}.", err=True)
        return 127 if isinstance(error, FileNotFoundError) else 126

    def pass_on(number: int) -> None:
        with suppress(ProcessLookupError, ValueError):
            child.send_signal(number)

    async def stop_when_lost() -> None:
        await tracked.lost.wait()
        click.echo("Stopping the command: its request was canceled, or could not be kept alive.", err=True)
        pass_on(signal.SIGTERM)
        await asyncio.sleep(_GRACE)
        child.kill()

    _on_signals(pass_on)
    for number in early:
        pass_on(number)
    stopping = asyncio.create_task(stop_when_lost())
    code = await child.wait()
    stopping.cancel()
    return code if code >= 0 else 128 - code


def _on_signals(handle: Callable[[int], None]) -> None:
    """What is typed at a terminal reaches the command by itself."""
    loop = asyncio.get_running_loop()

    def deliver(number: int, _: object) -> None:
        if signal.Signals(number).name not in _TYPED or not _in_foreground():
            loop.call_soon_threadsafe(handle, number)

    for name in _PASSED_ON:
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, deliver)


def _in_foreground() -> bool:
    if sys.platform == "win32":
        return True
    try:
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
    except OSError:
        return False


def _tie_to_parent() -> Callable[[], object] | None:
    """On Linux the command dies with this process, so that it can't run on once its lock is free."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
