"""Runs templates in the sandbox, which it starts when one is first needed and replaces when one has killed it."""

import asyncio
import json
import os
import sys
from contextlib import suppress

from cachetools import TTLCache

from activity_service.errors import Unavailable
from activity_service.jsontext import JsonObject, encode

_PATIENCE = 10.0  # Where the sandbox can limit its own processor time, it ends much sooner.
_SHUNNED_FOR = 60


class TemplateFailed(Exception):
    pass


class Renderer:
    def __init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()
        self._shunned: TTLCache[str, bool] = TTLCache(100, _SHUNNED_FOR)

    async def render(self, source: str, markup: bool, context: JsonObject | None) -> str:
        """Without a context it only checks the template. One that killed the sandbox is not run again for a while."""
        async with self._turn:
            line = b"" if context and source in self._shunned else await self._ask(encode((source, markup, context)))
            if not line:
                self._shunned.setdefault(source, True)
                raise TemplateFailed("it takes too much time or memory")
        answer = json.loads(line)
        if "error" in answer:
            raise TemplateFailed(answer["error"].encode(errors="replace").decode())
        return str(answer["text"])

    async def _ask(self, job: bytes) -> bytes:
        if self._process is None or self._process.returncode is not None:
            self._process = await _start()
        process, line = self._process, b""
        assert process.stdin and process.stdout
        try:
            with suppress(TimeoutError, ConnectionError):
                async with asyncio.timeout(_PATIENCE):
                    process.stdin.write(job + b"\n")
                    line = await process.stdout.readline()
            return line
        finally:
            if not line:
                await self.close()

    async def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()


async def _start() -> asyncio.subprocess.Process:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ACTIVITY_")}
    command, pipe = (sys.executable, "-P", "-m", f"{__package__}.sandbox"), asyncio.subprocess.PIPE
    try:
        return await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, env=environment)
    except OSError as error:
        raise Unavailable(f"The process for templates did not start: {error.strerror}. Try again.") from error
