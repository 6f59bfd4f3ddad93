"""Follows a page of the manual as a reader would, in one shell.

A `console` block has `$ commands`, each with what it prints. An ellipsis stands for anything. Spacing is ignored.
A block after "Save this as `NAME`:" becomes that file. Any other `python` block is run.
"""

import asyncio
import os
import re
import shlex
import shutil
import sys
import time
from collections import defaultdict
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.support.machine import CHECKOUT, clean_environment, free_port
from tests.support.waiting import eventually

DOCS = CHECKOUT / "docs"

_BLOCK = re.compile(r"(?:Save\sthis\sas\s`([^`]+)`:\s+)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_PORT = re.compile(r"(?<=[:= ])80[89]\d\b")
# A reader is slower than a test, so a command that changes nothing is repeated until the work before it has shown.
_ONLY_LOOKS = re.compile(r"cat |curl (?!.* -[dX] )|activity-service (list|show|webhooks (test|deliveries)) ", re.DOTALL)
_PATIENCE = 30


def blocks_in(page, language):
    return [text for _, each, text in _BLOCK.findall(page.read_text("utf-8")) if each == language]


def examples_in(block):
    """Each command, with what it is shown to print."""
    for example in re.split(r"(?m)^\$ ", block)[1:]:
        lines = example.strip().splitlines()
        length = next(n for n in range(1, len(lines) + 1) if _is_whole("\n".join(lines[:n])))
        yield "\n".join(lines[:length]), "\n".join(lines[length:])


def _is_whole(command):
    try:
        return bool(shlex.split(command))
    except ValueError:
        return False


def _matches(shown, printed):
    pattern = ".*".join(re.escape(part.strip()) for part in " ".join(shown.split()).split("…"))
    return re.fullmatch(pattern, " ".join(printed.split()))


class Reader:
    def __init__(self, shell, folder, ports):
        self._shell = shell
        self._folder = folder
        self._ports = ports
        self._commands = 0

    async def follow(self, page, instead=None):
        """`instead` maps what the page has in place of the reader's own servers to those of the test."""
        text = _PORT.sub(lambda port: str(self._ports[port[0]]), page.read_text("utf-8"))
        for theirs, ours in (instead or {}).items():
            assert theirs in text
            text = text.replace(theirs, ours)
        for name, language, block in _BLOCK.findall(text):
            if name:
                (self._folder / name).write_text(block, "utf-8")
            elif language == "python":
                await self._expect(f"python -c {shlex.quote(block)}", "")
            elif language == "console":
                for command, shown in examples_in(block):
                    await self._expect(command, shown)

    async def _expect(self, command, shown):
        """A command that is shown to print nothing in particular must succeed."""
        give_up = time.monotonic() + (_PATIENCE if _ONLY_LOOKS.match(command) else 0)

        async def is_as_shown():
            code, printed = await self._run(command)
            good = _matches(shown, printed) if shown.strip("…") else code == 0
            assert good or time.monotonic() < give_up, f"$ {command}\n{printed}\nIt exited with {code}. Shown:\n{shown}"
            return good

        await eventually(is_as_shown, timeout=2 * _PATIENCE, every=0.2)

    async def _run(self, command):
        self._commands += 1
        output = self._folder / f".output-{self._commands}"  # Its own, since a command may go on in the background.
        self._shell.stdin.write(f"{{ {command}\n}} </dev/null >{shlex.quote(str(output))} 2>&1; echo $?\n".encode())
        return int(await self._shell.stdout.readline()), output.read_text("utf-8")


@asynccontextmanager
async def reading(folder, api=None, ports=(), **variables):
    """A reader in a folder that stands for a clone. Port 8081 is `api`, or free for the page to serve on."""
    if not shutil.which("curl"):
        pytest.skip("curl is not installed")
    ports = defaultdict(free_port, dict(ports) | ({"8081": api.url.rpartition(":")[2]} if api else {}))
    for name in ("examples", "deploy"):
        (folder / name).symlink_to(CHECKOUT / name)
    variables |= {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "ACTIVITY_URL": f"http://127.0.0.1:{ports['8081']}",
        "ACTIVITY_PORT": str(ports["8081"]),
    }
    pipe = asyncio.subprocess.PIPE
    shell = await asyncio.create_subprocess_exec(
        "bash", stdin=pipe, stdout=pipe, cwd=folder, env=clean_environment(variables)
    )
    try:
        yield Reader(shell, folder, ports)
    finally:
        for process in psutil.Process(shell.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        shell.stdin.close()
        await shell.wait()
