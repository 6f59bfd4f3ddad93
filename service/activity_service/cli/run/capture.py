"""Passes a command's standard error on, and keeps its end."""

import asyncio
import os
import select
import subprocess
import sys
import threading
from contextlib import aclosing, suppress

from activity_service.client import AsyncClient, NotFound
from activity_service.client.failures import DETAILS_BYTES, end_of

_OUTPUT_OF = "output_of"
_STDERR = 2
_PIPE_BYTES = 1024 * 1024  # One read of this size empties a pipe.
_END_CHECK = 0.05


class Capture:
    """A thread does the copying, so that a slow reader holds up the command and not the heartbeat."""

    def __init__(self) -> None:
        self._source, self.sink = os.pipe()
        self._kept = b""
        self._ending = threading.Event()
        self._copier = threading.Thread(target=self._copy, daemon=True)
        self._copier.start()

    async def finish(self) -> str:
        """The end of what the command wrote. Call it once the command has ended."""
        os.close(self.sink)
        self._ending.set()
        await asyncio.to_thread(self._copier.join)
        os.close(self._source)
        return end_of(self._kept.decode(errors="replace"))

    def _copy(self) -> None:
        while not self._ending.is_set():
            self._copy_some()
        # The first read takes the rest. If the second finds no end, the command has left a writer behind.
        if self._copy_some() and self._copy_some():
            self._hand_over()

    def _hand_over(self) -> None:
        """Without a reader, that writer would die of SIGPIPE."""
        if sys.platform == "win32":
            while self._copy_some():
                pass
            return
        with suppress(OSError):
            subprocess.Popen(["cat"], stdin=self._source, stdout=_STDERR, start_new_session=True)

    def _copy_some(self) -> bool:
        """False at the end of the pipe."""
        if sys.platform != "win32" and not select.select([self._source], [], [], _END_CHECK)[0]:
            return True
        chunk = os.read(self._source, _PIPE_BYTES)
        self._kept = (self._kept + chunk)[-DETAILS_BYTES:]
        pass_on(chunk)
        return bool(chunk)


async def keep_beside(service: AsyncClient, uuid: str, output: str) -> str:
    """A complete request can't change, so its output goes into a related one, whose uuid this returns.

    That one is canceled, so that it counts as neither a success nor a failure.
    """
    error = {"code": "output", "message": "The end of the command's standard error.", "details": output}
    data = {"foreignKeys": [_OUTPUT_OF], _OUTPUT_OF: uuid}
    kept = await service.create(
        state=2, outcome="canceled", display_message=f"Output of {uuid}", error=error, data=data
    )
    return kept.uuid


async def kept_beside(service: AsyncClient, uuid: str) -> str | None:
    with suppress(NotFound):
        async with aclosing(service.related(uuid)) as related:
            async for each in related:
                if each.data.get(_OUTPUT_OF) == uuid and each.error:
                    return each.error.get("details")
    return None


def pass_on(output: bytes) -> None:
    """Write to standard error. It is no fault if nobody reads that any more."""
    with suppress(OSError):
        while output and sys.__stderr__:
            try:
                output = output[os.write(_STDERR, output) :]
            except BlockingIOError:
                select.select([], [_STDERR], [])
