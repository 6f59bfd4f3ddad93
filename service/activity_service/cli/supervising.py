"""Runs a command so that it does not outlast the request that stands for it."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import click

from activity_service.cli.display import printable

_PASSED_ON = ("SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2")
_TYPED = ("SIGINT", "SIGQUIT")
_GRACE = 10.0
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


async def supervise(command: Sequence[str], lost: asyncio.Event) -> int:
    """The exit code, as a shell would give it.

    The command gets a process group of its own, so that signals reach all that it starts. At a terminal it must stay
    in this one, or it could not read what is typed.
    """
    grouped, early = not _has_the_terminal(), list[int]()
    _on_signals(early.append, typed_too=grouped)
    try:
        child = await asyncio.create_subprocess_exec(*command, process_group=0 if grouped else None)
    except OSError as error:
        click.echo(f"Can't run {printable(command[0])}: {error.strerror}.", err=True)
        return 127 if isinstance(error, FileNotFoundError) else 126
    target = -child.pid if grouped else child.pid

    def send(number: int) -> bool:
        """True if anything was there to get it."""
        with suppress(OSError):
            if grouped or child.returncode is None:
                os.kill(target, number)
                return True
        return False

    async def stop_when_lost() -> None:
        await lost.wait()
        click.echo("Stopping the command: its request was canceled, or could not be kept alive.", err=True)
        send(signal.SIGTERM)
        give_up = time.monotonic() + _GRACE
        while (send(0) if grouped else child.returncode is None) and time.monotonic() < give_up:
            await asyncio.sleep(0.05)
        send(_KILL)

    with _killed_along_with_us(target):
        _on_signals(send, typed_too=grouped)
        for number in early:
            send(number)
        stopping = asyncio.create_task(stop_when_lost())
        code = await child.wait()
        _on_signals(lambda _: None, typed_too=False)
        if lost.is_set():
            await stopping
        stopping.cancel()
    return code if code >= 0 else 128 - code


def _on_signals(handle: Callable[[int], object], *, typed_too: bool) -> None:
    """What is typed at a terminal reaches every process of its group by itself."""
    loop = asyncio.get_running_loop()

    def deliver(number: int, _: object) -> None:
        if typed_too or signal.Signals(number).name not in _TYPED:
            loop.call_soon_threadsafe(handle, number)

    for name in _PASSED_ON:
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, deliver)


def _has_the_terminal() -> bool:
    if sys.platform == "win32":
        return True
    with suppress(OSError), open(os.ctermid(), "rb", buffering=0) as terminal:  # noqa: PTH123
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


@contextmanager
def _killed_along_with_us(target: int) -> Iterator[None]:
    """A small shell waits for a line from this process. If the pipe closes without one, this process was killed."""
    if sys.platform == "win32":
        yield
        return
    script, silent = f"read line || kill -s KILL -- {target}", subprocess.DEVNULL
    with subprocess.Popen(
        ["/bin/sh", "-c", script], stdin=subprocess.PIPE, stdout=silent, stderr=silent, start_new_session=True
    ) as watchdog:
        yield
        watchdog.communicate(b"\n")
