"""Waiting for a condition, and moving time, without a bare sleep."""

import asyncio
import inspect
import time

import pytest

from activity_service.times import micros, system_clock


async def eventually(check, timeout=15.0, every=0.02):
    """Call `check`, plain or async, until it returns something truthy, and return that."""
    __tracebackhide__ = True
    give_up = time.monotonic() + timeout
    while True:
        value = check()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return value
        if time.monotonic() >= give_up:
            pytest.fail(f"After {timeout:g} s, {getattr(check, '__name__', check)} still returned {value!r}")
        await asyncio.sleep(every)


class ShiftedClock:
    """The system's clock, in microseconds, plus however far it has been advanced."""

    def __init__(self, seconds=0.0):
        self._shift = micros(seconds)

    def __call__(self):
        return system_clock() + self._shift

    def advance(self, seconds):
        self._shift += micros(seconds)
