"""Hands messages to the messenger's process, which runs for as long as any is under way."""

import asyncio
import itertools
import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress

from activity_service.jsontext import encode
from activity_service.notifications import messenger
from activity_service.notifications.deliveries import Result
from activity_service.notifications.messages import Message
from activity_service.runtime import Runtime
from activity_service.settings import Settings

_STARTS_WITHIN = 10.0


class Relay:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._numbers = itertools.count()
        self._starting = asyncio.Lock()
        self._process: asyncio.subprocess.Process | None = None
        self._answers: dict[int, asyncio.Future[str | None]] = {}

    async def tell(self, url: str, forms: Sequence[Message] | None, seconds: float) -> Result:
        """The URL goes by a pipe, since others can read a command line."""
        async with self._starting:
            if self._process is None:
                self._process, self._answers = await _start(self._runtime.settings), {}
                self._runtime.tasks.spawn(self._listen(self._process, self._answers))
            process, answers, number = self._process, self._answers, next(self._numbers)
        answers[number] = asyncio.get_running_loop().create_future()
        try:
            assert process.stdin
            with suppress(RuntimeError):  # uvloop raises it if the process has just died. `_listen` then answers.
                process.stdin.write(encode({"number": number, "url": url, "forms": forms, "seconds": seconds}) + b"\n")
            async with asyncio.timeout(seconds + _STARTS_WITHIN):
                return Result(await answers[number])
        except TimeoutError:
            return Result(messenger.NO_ANSWER)
        finally:
            del answers[number]
            if not answers:
                self._end(process)

    async def _listen(
        self, process: asyncio.subprocess.Process, answers: dict[int, asyncio.Future[str | None]]
    ) -> None:
        assert process.stdout
        try:
            async for line in process.stdout:
                number, error = json.loads(line)
                if number in answers and not answers[number].done():
                    answers[number].set_result(error)
        finally:
            self._end(process)
            for answer in answers.values():
                if not answer.done():
                    answer.set_result(messenger.FAILED)
            await process.wait()

    def _end(self, process: asyncio.subprocess.Process) -> None:
        if self._process is process:
            self._process = None
            with suppress(ProcessLookupError):
                process.kill()


async def _start(settings: Settings) -> asyncio.subprocess.Process:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ACTIVITY_")}
    if proxy := settings.webhook_proxy:
        environment = {name: value for name, value in environment.items() if not name.lower().endswith("_proxy")}
        environment |= {"http_proxy": proxy, "https_proxy": proxy}
    command = sys.executable, "-P", "-m", messenger.__name__, *map(str, settings.denied_networks())
    pipe = asyncio.subprocess.PIPE
    return await asyncio.create_subprocess_exec(
        *command, stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.DEVNULL, env=environment
    )
