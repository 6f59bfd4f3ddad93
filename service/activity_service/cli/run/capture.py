"""Passes a command's output on, and keeps it: all of it in the log, or the end of its standard error."""

import asyncio
import os
import select
import subprocess
import sys
import threading
from contextlib import aclosing, suppress

from activity_service.client import AsyncClient, NotFound
from activity_service.client.failures import DETAILS_BYTES, end_of
from activity_service.client.log_buffer import LogBuffer

STDOUT, STDERR = 1, 2
_OUTPUT_OF = "output_of"
_PIPE_BYTES = 1024 * 1024  # One read of this size empties a pipe.
_PIECE_BYTES = 32 * 1024
_END_CHECK = 0.05


class Capture:
    """Of one stream. A thread does the copying, so that a slow reader holds up the command and not the heartbeat."""

    def __init__(self, stream: int, log: LogBuffer | None) -> None:
        self._source, self.sink = os.pipe()
        self._stream, self._log = stream, log
        self._kept = self._begun = b""
        self._is_broken = False
        self._ending = threading.Event()
        self._copier = threading.Thread(target=self._copy, daemon=True)
        self._copier.start()

    async def finish(self) -> str:
        """The end of what the command wrote. Call it once the command has ended."""
        os.close(self.sink)
        self._ending.set()
        await asyncio.to_thread(self._copier.join)
        return end_of(self._kept.decode(errors="replace"))

    def _copy(self) -> None:
        while not self._ending.is_set() and self._copy_some():
            pass
        # The first read takes the rest. If the second finds no end, the command has left a writer behind.
        if self._copy_some() and self._copy_some():
            self._hand_over()
        os.close(self._source)
        self._record(self._begun)

    def _hand_over(self) -> None:
        """Without a reader, that writer would die of SIGPIPE."""
        if sys.platform == "win32":
            while self._copy_some():
                pass
            return
        with suppress(OSError):
            subprocess.Popen(["cat"], stdin=self._source, stdout=self._stream, start_new_session=True)

    def _copy_some(self) -> bool:
        """False at the end of the pipe, or if standard output can't be written. The command must then notice that."""
        if sys.platform != "win32" and not select.select([self._source], [], [], _END_CHECK)[0]:
            return not self._is_broken
        chunk = os.read(self._source, _PIPE_BYTES)
        self._kept = (self._kept + chunk)[-DETAILS_BYTES:]
        for start in range(0, len(chunk) if self._log else 0, _PIECE_BYTES):
            lines, self._begun = _whole_lines(self._begun + chunk[start : start + _PIECE_BYTES])
            self._record(lines)
        self._is_broken = not pass_on(chunk, self._stream) and self._stream == STDOUT
        return bool(chunk) and not self._is_broken

    def _record(self, lines: bytes) -> None:
        if self._log and lines:
            self._log.write(lines, "stdout" if self._stream == STDOUT else "stderr")


def _whole_lines(output: bytes) -> tuple[bytes, bytes]:
    """And the start of the next. A line that goes on and on is cut, where a character begins."""
    end = output.rfind(b"\n") + 1
    if not end and len(output) >= _PIECE_BYTES:
        end = next((at for at in range(-1, -5, -1) if output[at] & 0xC0 != 0x80), len(output))
    return output[:end], output[end:]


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


def pass_on(output: bytes, stream: int = STDERR) -> bool:
    """False if it can't be written, as when nobody reads it any more."""
    with suppress(OSError):
        while output and (sys.__stderr__ if stream == STDERR else sys.__stdout__):
            try:
                output = output[os.write(stream, output) :]
            except BlockingIOError:
                select.select([], [stream], [])
    return not output
