"""A connection, and the one thread that uses it. Handing it work costs less than an executor's two futures."""

import asyncio
import sqlite3
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from activity_service.errors import Unavailable
from activity_service.store.refusals import report_refusal
from activity_service.store.sqlite.engine import Engine
from activity_service.store.sqlite.files import OpenFiles

T = TypeVar("T")


class Lane:
    def __init__(self, engine: Engine, files: OpenFiles) -> None:
        self._engine = engine
        self._files = files
        self._work: SimpleQueue[tuple[Callable[[Engine], Any], asyncio.Future[Any]] | None] = SimpleQueue()
        self._closed = False
        threading.Thread(target=self._serve, name="sqlite", daemon=True).start()

    async def run(self, operation: Callable[[Engine], T]) -> T:
        if self._closed:
            raise Unavailable("The embedded store is closed.")
        try:
            return await self._submit(operation)
        except sqlite3.DatabaseError as error:
            report_refusal(str(error))
            raise Unavailable(f"The embedded store failed: {error}.") from error

    async def close(self) -> None:
        if not self._closed:
            self._closed, closing = True, self._submit(Engine.close)
            self._work.put(None)
            await closing

    def _submit(self, operation: Callable[[Engine], T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._work.put((operation, future))
        return future

    def _serve(self) -> None:
        while work := self._work.get():
            self._do(*work)
            del work  # Or a large result would stay until the next one.

    def _do(self, operation: Callable[[Engine], Any], future: asyncio.Future[Any]) -> None:
        if future.cancelled() and operation is not Engine.close:
            return
        try:
            answer: tuple[Callable[[Any], None], Any] = future.set_result, operation(self._engine)
            if operation is not Engine.close:
                self._files.check()
        except Exception as error:
            answer = future.set_exception, error
        with suppress(RuntimeError):  # The loop has ended.
            future.get_loop().call_soon_threadsafe(lambda: future.done() or answer[0](answer[1]))
