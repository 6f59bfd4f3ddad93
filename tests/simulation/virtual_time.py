"""An event loop on which no time passes while code runs, and waiting takes none."""

import asyncio
import selectors
from collections import deque
from contextvars import Context, ContextVar

_PROCESS = ContextVar("process")


class _Skipping(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise RuntimeError("Every task waits, and no timer is set.")
        self.now += timeout
        return []


class _RunQueue(deque):
    """The loop's queue of due callbacks. It sets aside those of a frozen process."""

    def __init__(self, idle):
        super().__init__()
        self.frozen = {}
        self._idle = idle

    def popleft(self):
        handle = super().popleft()
        if self.frozen and (process := handle._context.get(_PROCESS)) in self.frozen:
            self.frozen[process].append(handle)
            return self._idle
        return handle


class VirtualLoop(asyncio.SelectorEventLoop):
    """It never polls, so threads and sockets don't work on it, and nothing outside can change the order of events."""

    def __init__(self):
        self._skipping = _Skipping()
        super().__init__(self._skipping)
        self._ready = _RunQueue(asyncio.Handle(lambda: None, (), self))

    def time(self):
        return self._skipping.now

    def skip(self, seconds):
        """As if every machine had been suspended: the timers that fall within this time all fire at its end."""
        self._skipping.now += seconds

    def freeze(self, process):
        """As SIGSTOP does. False if it is frozen already."""
        if self.is_frozen(process):
            return False
        self._ready.frozen[process] = []
        return True

    def is_frozen(self, process):
        return process in self._ready.frozen

    def thaw(self, process):
        self._ready.extend(self._ready.frozen.pop(process))


def context_of(process):
    """What is started in this context belongs to the process, and so does all that it starts in turn."""
    context = Context()
    context.run(_PROCESS.set, process)
    return context
