"""Starts a command with all that this process was given, and knows which processes are the command's."""

import asyncio
import errno
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial

import psutil

_COERCED_LOCALES = ("C.UTF-8", "C.utf8", "UTF-8")


async def start(
    command: Sequence[str], *, grouped: bool, variables: Mapping[str, str], outputs: Mapping[int, int]
) -> asyncio.subprocess.Process:
    """Python opens its own files as not inheritable, so the command gets just those that were open at the start."""
    spawn = partial(
        asyncio.create_subprocess_exec,
        process_group=0 if grouped else None,
        close_fds=False,
        env={**_environment(), **variables},
        stdout=outputs.get(1),
        stderr=outputs.get(2),
    )
    try:
        return await spawn(*command)
    except OSError as error:
        if error.errno != errno.ENOEXEC or sys.platform == "win32":
            raise
    return await spawn("/bin/sh", shutil.which(command[0]) or command[0], *command[1:])  # As execvp(3) does.


def _environment() -> dict[str, str]:
    """In the C locale, which is cron's, Python sets LC_CTYPE as it starts (PEP 538)."""
    environment = dict(os.environ)
    if environment.get("LC_CTYPE") in _COERCED_LOCALES:
        with suppress(psutil.Error):
            given = psutil.Process().environ().get("LC_CTYPE")
            del environment["LC_CTYPE"]
            environment |= {} if given is None else {"LC_CTYPE": given}
    return environment


class Group:
    """A command that leads a process group of its own."""

    def __init__(self, leader: int) -> None:
        self._leader = leader
        self.target = -leader

    def look(self) -> None:
        """The system keeps the list."""

    def send(self, number: int) -> None:
        with suppress(OSError):
            os.kill(self.target, number)

    def is_gone(self) -> bool:
        return not any(_group_of(pid) == self._leader and _lives(pid) for pid in psutil.pids())


class Family:
    """A command that shares this process's group, as it must at a terminal, and its descendants in that group."""

    def __init__(self, first: int) -> None:
        self._members: list[psutil.Process] = []
        """Each comes after its parent."""
        self.target = first
        with suppress(psutil.Error):
            self._members.append(psutil.Process(first))

    def look(self) -> None:
        """Call it often: once a process's parent has ended, nothing shows whose it was."""
        known = [each for each in self._members if each.is_running() and _lives(each.pid)]
        found: list[psutil.Process] = []
        for member in known:
            if member not in found:
                with suppress(psutil.Error):
                    found += member.children(recursive=True)  # It lists a process before it looks for its children.
        joined = (each for each in found if _group_of(each.pid) == _group_of(os.getpid()))
        self._members = list(dict.fromkeys([*known, *joined]))

    def send(self, number: int) -> None:
        """A shell whose child dies first goes on to its next line, or ends before its trap has run."""
        self.look()
        for member in self._members:
            with suppress(psutil.Error, ValueError):
                member.send_signal(number)

    def is_gone(self) -> bool:
        self.look()
        return not self._members


def _group_of(pid: int) -> int | None:
    with suppress(OSError):
        if sys.platform != "win32":
            return os.getpgid(pid)
    return None


def _lives(pid: int) -> bool:
    """In a container with no init, an orphan that has ended stays a zombie for good."""
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def has_the_terminal() -> bool:
    if sys.platform == "win32":
        return True
    with suppress(OSError), open(os.ctermid(), "rb", buffering=0) as terminal:  # noqa: PTH123
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False


@contextmanager
def killed_along_with_us(target: int) -> Iterator[None]:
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
