"""An event loop on which no time passes while code runs, and waiting takes none."""

import asyncio
import selectors


class _Skipping(selectors.SelectSelector):
    now = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise RuntimeError("Every task waits, and no timer is set.")
        self.now += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """It never polls, so threads and sockets don't work on it, and nothing outside can change the order of events."""

    def __init__(self):
        self._skipping = _Skipping()
        super().__init__(self._skipping)

    def time(self):
        return self._skipping.now
