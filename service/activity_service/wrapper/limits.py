"""What one call may take of a wrapper: memory, and time."""

import asyncio
import time
from collections.abc import Awaitable
from contextlib import suppress
from typing import Self, TypeVar

T = TypeVar("T")

LIGHT_BYTES = 32 * 1024
"""A body up to this size costs about as much as its connection does, and is not counted."""

STALLED_AFTER = 30.0
_SLOWEST = 1024  # Bytes a second.
_OPEN_FILES = 65536


class Place:
    """One of a few places for a large body. It is taken when the body proves large, and kept until the block ends."""

    def __init__(self, places: asyncio.Semaphore) -> None:
        self._places = places
        self._is_held = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_held:
            self._is_held = False
            self._places.release()

    async def cover(self, size: int) -> None:
        if size > LIGHT_BYTES and not self._is_held:
            self._is_held = await self._places.acquire()


class Stalled(Exception):
    pass


class Pace:
    """The time for which a caller may keep us waiting. Bytes earn it back, so a trickle runs out of it too."""

    def __init__(self) -> None:
        self._left = STALLED_AFTER
        self.has_stalled = False

    async def wait(self, step: Awaitable[T]) -> T:
        began = time.monotonic()
        try:
            async with asyncio.timeout(self._left):
                return await step
        except TimeoutError:
            self.has_stalled = True
            raise Stalled from None
        finally:
            self._left -= time.monotonic() - began

    def earn(self, size: int) -> None:
        self._left = min(STALLED_AFTER, self._left + size / _SLOWEST)


def allow_open_files() -> None:
    """Each call takes two, and a process often starts with room for only 1,024."""
    with suppress(ImportError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = min(_OPEN_FILES, hard) if hard >= 0 else _OPEN_FILES
        while 0 <= soft < wanted:
            try:
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                break
            except (ValueError, OSError):  # macOS allows less than its hard limit says.
                wanted //= 2
