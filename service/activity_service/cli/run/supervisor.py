"""Runs a command, passes signals on to it, and stops it when it must not go on."""

import asyncio
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from activity_service.cli.display import printable
from activity_service.cli.run import processes
from activity_service.cli.run.capture import pass_on

_PASSED_ON = ("SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2")
_ENDING = ("SIGTERM", "SIGINT", "SIGHUP", "SIGQUIT")
_TYPED = ("SIGINT", "SIGQUIT")
_GRACE = 10.0
_LOOK_EVERY = 0.2
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)


class Supervisor:
    """The command gets a process group of its own, so that signals reach all that it starts.

    At a terminal it must stay in this one, or it could not read what is typed.
    """

    def __init__(self, request_url: str) -> None:
        self._variables = {"ACTIVITY_REQUEST": request_url}
        self.interrupted = asyncio.Event()
        """Set once this process has been told to end."""
        self.timed_out = False
        self._grouped = not processes.has_the_terminal()
        self._processes: processes.Group | processes.Family | None = None
        self._early: list[int] = []
        self.stopped = False

    async def run(
        self, command: Sequence[str], stop: asyncio.Event, timeout: float | None, outputs: Mapping[int, int]
    ) -> int:
        """The exit code, as a shell would give it. `outputs` has the pipes that stand in for any of its streams."""
        self._catch_signals()
        try:
            child = await processes.start(command, grouped=self._grouped, variables=self._variables, outputs=outputs)
        except OSError as error:
            say(f"Can't run {printable(command[0])}: {error.strerror}.")
            return 127 if isinstance(error, FileNotFoundError) else 126
        self._processes = own = (processes.Group if self._grouped else processes.Family)(child.pid)
        with processes.killed_along_with_us(own.target):
            for number in self._early:
                own.send(number)
            stopping = asyncio.create_task(self._stop_when_due(own, stop, timeout))
            code = await self._wait(child, own)
            stopping.cancel()
            self._processes = None
        return code if code >= 0 else 128 - code

    async def _wait(self, child: asyncio.subprocess.Process, own: processes.Group | processes.Family) -> int:
        """A shell dies of a signal at once, while the program that it started may still be stopping."""
        exiting = asyncio.create_task(child.wait())
        while not exiting.done():
            own.look()
            await asyncio.wait([exiting], timeout=None if self._grouped else _LOOK_EVERY)
        if exiting.result() < 0 or self.interrupted.is_set() or self.stopped:
            while not own.is_gone():
                await asyncio.sleep(_LOOK_EVERY)
        return exiting.result()

    async def _stop_when_due(
        self, own: processes.Group | processes.Family, stop: asyncio.Event, timeout: float | None
    ) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), timeout)
        self.stopped, self.timed_out = True, not stop.is_set()
        own.send(signal.SIGTERM)
        own.send(getattr(signal, "SIGCONT", signal.SIGTERM))  # A suspended command can't act on SIGTERM.
        why = "its --timeout has passed" if self.timed_out else "its request was canceled, or could not be kept alive"
        say(f"Stopping the command: {why}.")
        await asyncio.sleep(_GRACE)
        own.send(_KILL)

    def _catch_signals(self) -> None:
        loop = asyncio.get_running_loop()

        def catch(number: int, _: object) -> None:
            if not loop.is_closed():
                loop.call_soon_threadsafe(self._pass_on, signal.Signals(number))

        for name in _PASSED_ON:
            if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, catch)

    def _pass_on(self, number: signal.Signals) -> None:
        if number.name in _ENDING:
            self.interrupted.set()
        if not self._grouped and number.name in _TYPED:  # The terminal has sent it to every process of the group.
            return
        if self._processes:
            self._processes.send(number)
        else:
            self._early.append(number)


@contextmanager
def noting_ending_signals(then: Callable[[], object]) -> Iterator[list[int]]:
    """For the time before there is a command to pass them to. The list gathers those that come."""
    loop, caught = asyncio.get_running_loop(), list[int]()

    def catch(number: int, _: object) -> None:
        caught.append(number)
        loop.call_soon_threadsafe(then)

    numbers = (getattr(signal, name) for name in _ENDING if hasattr(signal, name))
    before = {each: signal.signal(each, catch) for each in numbers if signal.getsignal(each) != signal.SIG_IGN}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def say(notice: str) -> None:
    """From a thread, because the command may have filled standard error, or its reader may be gone."""
    asyncio.get_running_loop().run_in_executor(None, pass_on, f"{notice}\n".encode())
