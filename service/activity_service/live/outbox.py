"""The frames that wait for one client. Putting one in never waits, so no reader can slow a writer."""

import asyncio
import math
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager

from activity_service import jsontext
from activity_service.jsontext import JsonObject, encode
from activity_service.memory.budgets import LIGHT_BYTES, Account, Budgets
from activity_service.runtime import Ending

MAX_BYTES = 16 * 1024 * 1024
SLOW_READER = "slow_reader"

_ROOMY_BYTES = 256 * 1024
_FRAME_OVERHEAD = 200

Frame = tuple[bytes, ...]
"""In parts, so that all clients of one event share its item."""


class Outbox:
    def __init__(self, ending: Ending, budgets: Budgets) -> None:
        self._budgets = budgets
        self._waiting = Account(budgets.outboxes, self.overflow)
        self._sending = Account(budgets.frames, self.overflow)
        self._turn = asyncio.Lock()
        self._ending = ending
        self._frames: dict[Hashable, Frame] = {}
        self._bytes = 0
        self._offered = False
        self._filled = asyncio.Event()
        self._roomy = asyncio.Event()

    def put(self, frame: Frame, about: Hashable | None = None) -> None:
        """It replaces a waiting frame that is `about` the same thing. A client that is too far behind is dropped."""
        if self._ending.reason:
            return
        key = object() if about is None else about
        self._bytes += _size(frame) - _size(self._frames.pop(key, ()))
        self._frames[key] = frame
        self._filled.set()
        self._charge()
        if self._bytes > MAX_BYTES:
            self.overflow()

    def say(self, message: JsonObject) -> None:
        self.put((encode(message),))

    def overflow(self) -> None:
        self._ending.end(SLOW_READER)
        self.close()

    def close(self) -> None:
        self._frames, self._bytes = {}, 0
        self._charge()
        self._sending.resize(0)

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """For reading a part of a snapshot and putting it in. Nothing is read until there is room for it."""
        async with self._turn:
            await self.room()
            async with self._budgets.outboxes.reserve(jsontext.MAX_BYTES):
                yield

    async def room(self) -> None:
        """For what can wait, as a snapshot can."""
        while self._bytes > _ROOMY_BYTES:
            self._roomy.clear()
            await self._roomy.wait()

    async def take(self, patience: float | None = None) -> list[bytes]:
        """The next frames, once the last are sent. There are none if the connection ends first, or the patience."""
        self._sending.resize(0)
        self._offered = True
        if not self._frames:
            self._filled.clear()
            await self._ending.wait(self._filled, patience)
        if self._bytes > LIGHT_BYTES:
            # Joining a frame makes a copy that this client shares with no other. The wait is not its fault.
            self._waiting.progress(math.inf)
            await self._sending.take(self._next()[1])
        keys, size = self._next()
        self._bytes -= size
        self._charge()
        self._waiting.progress()
        self._roomy.set()
        return [b"".join(self._frames.pop(key)) for key in keys]

    def _next(self) -> tuple[list[Hashable], int]:
        keys, size = [], 0
        for key, frame in self._frames.items():
            keys.append(key)
            if (size := size + _size(frame)) > _ROOMY_BYTES:
                break
        return keys, size

    def _charge(self) -> None:
        self._waiting.resize(self._bytes if self._bytes > LIGHT_BYTES else 0)
        if not self._offered:  # A stream subscribes before it begins to send, and its client can't be slow until then.
            self._waiting.progress(math.inf)


def _size(frame: Frame) -> int:
    return sum(map(len, frame)) + _FRAME_OVERHEAD if frame else 0
