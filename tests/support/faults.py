"""A store whose calls can be counted, failed and held back.

    faulty = FaultyStore(store)
    faulty.fail("write", REQUEST_INDEX)                 # the next such call fails, having done nothing
    faulty.fail("swap", REQUEST, after=True)            # it applies, and answers UNKNOWN
    faulty.fail("get", times=None)                      # all fail, until `heal()`
    hold = faulty.hold("swap", when=lambda call: call.key == (uuid,))
    await hold.reached(); ...; hold.release()
    faulty.count("get", "request")

A call is chosen by its operation, by a table (or its name) that it touches, and by a predicate. Each is optional.
"""

import asyncio
import inspect
from dataclasses import dataclass

from activity_service.errors import Unavailable
from activity_service.store import WHOLE, Store, Swap

OPERATIONS = ("get", "get_many", "scan", "walk", "write", "swap", "ping")
_PATIENCE = 15.0


@dataclass(frozen=True)
class Call:
    """Its arguments are attributes, named as in `Store`: `call.key`, `call.values`, `call.mutations`."""

    operation: str
    arguments: dict

    def __getattr__(self, name):
        try:
            return self.arguments[name]
        except KeyError:
            raise AttributeError(f"{self.operation} has no argument {name}") from None

    @property
    def tables(self):
        if self.operation == "write":
            return {mutation.table.name for mutation in self.mutations}
        return {self.table.name} if "table" in self.arguments else set()


def _chooser(operation, table, when):
    if operation not in (None, *OPERATIONS):
        raise ValueError(f"{operation!r} is not one of {OPERATIONS}")
    name = getattr(table, "name", table)
    return lambda call: (
        operation in (None, call.operation) and (name is None or name in call.tables) and (when is None or when(call))
    )


class Fault:
    """Acts on `times` chosen calls (None: on all), once `skip` of them have passed. `calls` are those it acted on."""

    def __init__(self, chooses, after, times, skip):
        self.calls = []
        self.after = after
        self._chooses = chooses
        self._times = times
        self._skip = skip
        self._acted = asyncio.Condition()

    def takes(self, call):
        if self._times == 0 or not self._chooses(call):
            return False
        if self._skip:
            self._skip -= 1
            return False
        if self._times is not None:
            self._times -= 1
        return True

    async def act(self, call):
        async with self._acted:
            self.calls.append(call)
            self._acted.notify_all()

    async def reached(self, count=1):
        """Wait until it has acted on `count` calls, and return the last of them."""
        async with asyncio.timeout(_PATIENCE), self._acted:
            await self._acted.wait_for(lambda: len(self.calls) >= count)
        return self.calls[count - 1]

    def release(self):
        """Act on no more calls."""
        self._times = 0


class Failure(Fault):
    def __init__(self, *choice, error):
        super().__init__(*choice)
        self._error = error

    async def act(self, call):
        await super().act(call)
        raise self._error or Unavailable("The test made the store fail.")


class Hold(Fault):
    def __init__(self, *choice):
        super().__init__(*choice)
        self._released = asyncio.Event()

    async def act(self, call):
        await super().act(call)
        await self._released.wait()

    def release(self):
        """Let the held calls go on, and hold no more."""
        super().release()
        self._released.set()


class FaultyStore(Store):
    def __init__(self, inner):
        self.inner = inner
        self.shards = inner.shards
        self.created = inner.created
        self.format, self.first_format, self.latest_format = inner.format, inner.first_format, inner.latest_format
        self.calls = []
        self._faults = []

    def count(self, operation=None, table=None, *, when=None):
        return sum(map(bool, map(_chooser(operation, table, when), self.calls)))

    def fail(self, operation=None, table=None, *, when=None, after=False, times=1, skip=0, error=None):
        """Raise `error` or `Unavailable`, before the real call or `after` it. For `Unavailable`, a swap is UNKNOWN."""
        return self._add(Failure(_chooser(operation, table, when), after, times, skip, error=error))

    def unknown(self, table=None, *, applied, when=None, times=1, skip=0):
        """Answer a swap with UNKNOWN, having sent it to the store or not."""
        return self.fail("swap", table, when=when, after=applied, times=times, skip=skip)

    def hold(self, operation=None, table=None, *, when=None, after=False, times=1, skip=0):
        """Keep a call waiting, before the real call or `after` it, until the hold is released."""
        return self._add(Hold(_chooser(operation, table, when), after, times, skip))

    def heal(self):
        """End every failure and hold."""
        for fault in self._faults:
            fault.release()
        self._faults.clear()

    async def get(self, table, key):
        return await self._call("get", table, key)

    async def get_many(self, table, keys):
        return await self._call("get_many", table, keys)

    async def scan(self, table, partitions, *, limit, start=None, end=None):
        return await self._call("scan", table, partitions, limit=limit, start=start, end=end)

    async def walk(self, table, *, after, limit, part=WHOLE):
        return await self._call("walk", table, after=after, limit=limit, part=part)

    async def write(self, mutations):
        await self._call("write", mutations)

    async def swap(self, table, key, expected, values, ttl=0):
        try:
            return await self._call("swap", table, key, expected, values, ttl)
        except Unavailable:
            return Swap.UNKNOWN

    async def ping(self):
        await self._call("ping")

    async def barrier(self):
        """It offers no transactions, so that each of the three steps can fail. Another store's may be under way."""
        await self.inner.barrier()

    async def close(self):
        self.heal()
        await self.inner.close()

    def _add(self, fault):
        self._faults.append(fault)
        return fault

    async def _call(self, operation, *positional, **named):
        real = getattr(self.inner, operation)
        call = Call(operation, inspect.signature(real).bind(*positional, **named).arguments)
        self.calls.append(call)
        await self._strike(call, after=False)
        result = await real(*positional, **named)
        await self._strike(call, after=True)
        return result

    async def _strike(self, call, after):
        for fault in list(self._faults):
            if fault.after == after and fault.takes(call):
                await fault.act(call)
