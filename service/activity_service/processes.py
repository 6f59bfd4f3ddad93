"""`--workers N`: several serving processes on one port, kept alive by a parent that serves nothing itself."""

import asyncio
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import threading
import time
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

import structlog
from prometheus_client import multiprocess

from activity_service import logs, server
from activity_service.errors import SetupError
from activity_service.settings import Settings
from activity_service.web.probes import METRICS_FOLDER

log = structlog.get_logger()

_BAD_SETUP = 78
_RESTART_PAUSE = 1.0
# Only Linux spreads connections over sockets that share a port. Elsewhere the workers accept from one socket.
_KERNEL_BALANCES = sys.platform == "linux"


class Supervisor:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._context = multiprocessing.get_context("spawn")
        # Workers stop when the far end of this pipe closes, and so they also stop when the parent is killed.
        self._lifeline, self._held = self._context.Pipe(duplex=False)
        self._sockets = server.bind(settings.host, settings.port)
        self._port = self._sockets[0].getsockname()[1]
        self._stopping = False
        if _KERNEL_BALANCES:  # The bind above has shown that no other instance shares the port.
            while self._sockets:
                self._sockets.pop().close()

    def run(self) -> None:
        for number in server.STOP_SIGNALS:
            signal.signal(number, self._stop)
        with tempfile.TemporaryDirectory(prefix="activity-metrics-", ignore_cleanup_errors=True) as folder:
            os.environ[METRICS_FOLDER] = folder
            workers = [self._start() for _ in range(self._settings.workers)]
            try:
                while not self._stopping:
                    wait([worker.sentinel for worker in workers], timeout=0.2)
                    workers = [worker if worker.is_alive() else self._replace(worker) for worker in workers]
            finally:
                self._held.close()
                for listener in self._sockets:
                    listener.close()
                for worker in workers:
                    worker.join()

    def _stop(self, *_: object) -> None:
        self._stopping = True

    def _start(self) -> BaseProcess:
        worker = self._context.Process(target=_work, args=(self._settings, self._sockets, self._port, self._lifeline))
        worker.start()
        return worker

    def _replace(self, worker: BaseProcess) -> BaseProcess:
        if worker.exitcode == _BAD_SETUP:
            raise SetupError("A worker could not start. The log above says why.")
        time.sleep(_RESTART_PAUSE)
        if self._stopping:
            return worker
        log.warning("Replacing a worker that ended", pid=worker.pid, exit_code=worker.exitcode)
        multiprocess.mark_process_dead(worker.pid)  # type: ignore[no-untyped-call]
        return self._start()


def _work(settings: Settings, sockets: list[socket.socket], port: int, lifeline: Connection) -> None:
    async def main() -> None:
        loop, stopping = asyncio.get_running_loop(), asyncio.Event()

        def watch() -> None:
            wait([lifeline])
            loop.call_soon_threadsafe(stopping.set)

        threading.Thread(target=watch, daemon=True).start()
        await server.serve(settings, sockets or server.bind(settings.host, port, shared=True), stopping=stopping)

    logs.configure(settings)
    try:
        server.run(main())
    except SetupError as error:
        log.error(str(error))
        sys.exit(_BAD_SETUP)
    finally:
        logs.flush()
