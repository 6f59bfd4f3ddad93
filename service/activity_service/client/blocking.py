"""The blocking client. It has no logic of its own: a thread runs the asynchronous one."""

import asyncio
import contextvars
import functools
import inspect
import os
import threading
import weakref
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import AbstractAsyncContextManager, contextmanager, nullcontext
from typing import Concatenate, Generic, ParamSpec, Self, TypeVar, Unpack

from activity_service.client.asynchronous import AsyncClient
from activity_service.client.groups import AsyncGroup
from activity_service.client.held import AsyncJob, AsyncTracked
from activity_service.client.lines import LEAVES_WITHIN
from activity_service.client.models import Fields, Id, Json, JsonObject, OnConflict, Request
from activity_service.client.signals import stopping_on_signals
from activity_service.client.worker import JobEnding

T = TypeVar("T")
P = ParamSpec("P")
Inner = TypeVar("Inner", covariant=True)
Handle = TypeVar("Handle", bound=AsyncTracked | AsyncGroup, covariant=True)
Held = TypeVar("Held", bound=AsyncTracked, covariant=True)

_STOP_CHECK = 0.1


class _Portal:
    def __init__(self, client: AsyncClient) -> None:
        self.loop = loop = asyncio.new_event_loop()
        thread = threading.Thread(target=_run_loop, args=(loop, client), name="activity-client", daemon=True)
        thread.start()
        self._process = os.getpid()
        self.close = weakref.finalize(self, _stop_loop, loop, thread)

    def run(self, work: Awaitable[T], tidying: float = 0) -> T:
        """If this thread is interrupted, the work is cancelled, and has `tidying` seconds to end."""
        ended = threading.Event()

        async def awaited() -> T:
            try:
                return await work
            finally:
                ended.set()

        if self._process != os.getpid() or not self.close.alive:
            getattr(work, "close", lambda: None)()
            raise RuntimeError("This Client is closed, or was made before a fork. Make a new one.")
        future = asyncio.run_coroutine_threadsafe(awaited(), self.loop)
        try:
            return future.result()
        except CancelledError:
            raise RuntimeError("This Client was closed during the call.") from None
        finally:
            if future.cancel():  # For a KeyboardInterrupt.
                ended.wait(tidying)

    @contextmanager
    def within(self, block: AbstractAsyncContextManager[T]) -> Iterator[T]:
        entered = self.run(block.__aenter__(), tidying=LEAVES_WITHIN)
        try:
            yield entered
        except BaseException as exception:
            self.run(block.__aexit__(type(exception), exception, exception.__traceback__))
            raise
        self.run(block.__aexit__(None, None, None))


def _run_loop(loop: asyncio.AbstractEventLoop, client: AsyncClient) -> None:
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.get_loop().run_forever()
        runner.run(client.close())


def _stop_loop(loop: asyncio.AbstractEventLoop, thread: threading.Thread) -> None:
    if thread.is_alive():  # In a forked process it is not.
        loop.call_soon_threadsafe(loop.stop)
        if thread is not threading.current_thread():
            thread.join()


def _in_a_thread(work: Callable[[], Json]) -> asyncio.Future[JobEnding]:
    """Unlike a pool's thread, it doesn't keep the process from exiting."""
    future: Future[JobEnding] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        process = os.getpid()
        try:
            ending = JobEnding(work())
        except BaseException as error:
            ending = JobEnding(error=error)
        ending.exit_if_forked_from(process)
        future.set_result(ending)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    return asyncio.wrap_future(future)


class _Blocking(Generic[Inner]):
    def __init__(self, inner: Inner, portal: _Portal) -> None:
        self._inner = inner
        self._portal = portal


def _call(method: Callable[Concatenate[Inner, P], Awaitable[T]]) -> Callable[Concatenate[_Blocking[Inner], P], T]:
    def call(self: _Blocking[Inner], /, *arguments: P.args, **options: P.kwargs) -> T:
        return self._portal.run(method(self._inner, *arguments, **options))

    functools.update_wrapper(call, method)
    return call


def _iterate(
    method: Callable[Concatenate[Inner, P], AsyncGenerator[T]],
) -> Callable[Concatenate[_Blocking[Inner], P], Generator[T]]:
    def iterate(self: _Blocking[Inner], /, *arguments: P.args, **options: P.kwargs) -> Generator[T]:
        items = method(self._inner, *arguments, **options)  # The loop closes it, once it is dropped.
        while True:
            try:
                yield self._portal.run(anext(items))
            except StopAsyncIteration:
                return

    functools.update_wrapper(iterate, method)
    return iterate


class _Handle(_Blocking[Handle]):
    @property
    def uuid(self) -> str:
        return self._inner.uuid

    @property
    def request(self) -> Request:
        return self._inner.request


class _Held(_Handle[Held]):
    progress = _call(AsyncTracked.progress)
    update = _call(AsyncTracked.update)
    log = _call(AsyncTracked.log)

    @property
    def url(self) -> str:
        return self._inner.url

    @property
    def lost(self) -> bool:
        """It is known to have been canceled, deleted, timed out or given to another worker."""
        return self._inner.lost.is_set()

    @property
    def canceled(self) -> bool:
        return self._inner.canceled.is_set()

    @property
    def result(self) -> Json:
        return self._inner.result

    @result.setter
    def result(self, result: Json) -> None:
        self._inner.result = result


class Tracked(_Held[AsyncTracked]):
    pass


class Job(_Held[AsyncJob]):
    release = _call(AsyncJob.release)

    @property
    def secrets(self) -> JsonObject:
        return self._inner.secrets


class Group(_Handle[AsyncGroup]):
    add = _call(AsyncGroup.add)
    add_many = _call(AsyncGroup.add_many)


class Client(_Blocking[AsyncClient]):
    """As `AsyncClient`. Threads may share one. A forked process must make its own."""

    def __init__(
        self,
        url: str | Sequence[str] | None = None,
        key: str | None = None,
        *,
        timeout: float = 30,
        retry_for: float = 30,
    ) -> None:
        inner = AsyncClient(url, key, timeout=timeout, retry_for=retry_for)
        super().__init__(inner, _Portal(inner))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._portal.close()

    call = _call(AsyncClient.call)
    create = _call(AsyncClient.create)
    create_many = _call(AsyncClient.create_many)
    get = _call(AsyncClient.get)
    update = _call(AsyncClient.update)
    cancel = _call(AsyncClient.cancel)
    retry = _call(AsyncClient.retry)
    delete = _call(AsyncClient.delete)
    write_log = _call(AsyncClient.write_log)
    wait = _call(AsyncClient.wait)
    stats = _call(AsyncClient.stats)
    queue = _call(AsyncClient.queue)
    pause = _call(AsyncClient.pause)
    resume = _call(AsyncClient.resume)
    limit_queue = _call(AsyncClient.limit_queue)
    limit_group = _call(AsyncClient.limit_group)
    seal = _call(AsyncClient.seal)
    webhook = _call(AsyncClient.webhook)
    put_webhook = _call(AsyncClient.put_webhook)
    delete_webhook = _call(AsyncClient.delete_webhook)
    rotate_webhook = _call(AsyncClient.rotate_webhook)
    test_webhook = _call(AsyncClient.test_webhook)
    delivery_gaps = _call(AsyncClient.delivery_gaps)
    retry_delivery = _call(AsyncClient.retry_delivery)
    monitor = _call(AsyncClient.monitor)
    put_monitor = _call(AsyncClient.put_monitor)
    delete_monitor = _call(AsyncClient.delete_monitor)
    namespace = _call(AsyncClient.namespace)
    put_namespace = _call(AsyncClient.put_namespace)
    api_key = _call(AsyncClient.api_key)
    put_api_key = _call(AsyncClient.put_api_key)
    delete_api_key = _call(AsyncClient.delete_api_key)
    rotate_api_key = _call(AsyncClient.rotate_api_key)
    role = _call(AsyncClient.role)
    put_role = _call(AsyncClient.put_role)
    delete_role = _call(AsyncClient.delete_role)
    me = _call(AsyncClient.me)
    create_token = _call(AsyncClient.create_token)
    namespaces = _iterate(AsyncClient.namespaces)
    api_keys = _iterate(AsyncClient.api_keys)
    roles = _iterate(AsyncClient.roles)
    audit = _iterate(AsyncClient.audit)
    webhooks = _iterate(AsyncClient.webhooks)
    deliveries = _iterate(AsyncClient.deliveries)
    monitors = _iterate(AsyncClient.monitors)
    queues = _iterate(AsyncClient.queues)
    attempts = _iterate(AsyncClient.attempts)
    items = _iterate(AsyncClient.items)
    find = _iterate(AsyncClient.find)
    search = _iterate(AsyncClient.search)
    read_log = _iterate(AsyncClient.read_log)
    related = _iterate(AsyncClient.related)
    members = _iterate(AsyncClient.members)
    line = _iterate(AsyncClient.line)
    history = _iterate(AsyncClient.history)
    keys = _iterate(AsyncClient.keys)
    watch = _iterate(AsyncClient.watch)

    @contextmanager
    def track(
        self,
        uuid: Id | None = None,
        *,
        replace: bool = False,
        heartbeat: float | None = None,
        on_conflict: OnConflict | None = None,
        wait: float | None = None,
        **fields: Unpack[Fields],
    ) -> Iterator[Tracked]:
        tracking = self._inner.track(
            uuid, replace=replace, heartbeat=heartbeat, on_conflict=on_conflict, wait=wait, **fields
        )
        with self._portal.within(tracking) as tracked:
            yield Tracked(tracked, self._portal)

    @contextmanager
    def group(
        self,
        uuid: Id | None = None,
        *,
        max_running: int | None = None,
        stop_after: int | None = None,
        tolerate: int | None = None,
        seal_within: int | None = None,
        **fields: Unpack[Fields],
    ) -> Iterator[Group]:
        filling = self._inner.group(
            uuid, max_running=max_running, stop_after=stop_after, tolerate=tolerate, seal_within=seal_within, **fields
        )
        with self._portal.within(filling) as group:
            yield Group(group, self._portal)

    def claim(
        self, queue: str, *, lease: float = 30, wait: float = 0, limit: int = 1, worker: str | None = None
    ) -> list[Job]:
        jobs = self._portal.run(self._inner.claim(queue, lease=lease, wait=wait, limit=limit, worker=worker))
        return [Job(job, self._portal) for job in jobs]

    def work(
        self,
        queue: str,
        handler: Callable[[Job], Json],
        *,
        lease: float = 30,
        concurrency: int = 1,
        retry_delay: float = 5,
        stop: threading.Event | None = None,
        grace: float = 30,
        worker: str | None = None,
        log: bool = False,
    ) -> None:
        """As `AsyncClient.work`. A thread can't be cancelled, so `job.lost` turns true and `job.progress` raises."""
        if inspect.iscoroutinefunction(handler):
            raise TypeError("The handler is a coroutine function. Use AsyncClient.work for it.")
        loop, stopping = self._portal.loop, asyncio.Event()

        async def handle(job: AsyncJob) -> Json:
            running = _in_a_thread(functools.partial(handler, Job(job, self._portal)))
            try:
                return await asyncio.shield(running)
            finally:
                if job.lost.is_set():  # Its lane takes no other job until the thread has noticed, or the grace ends.
                    await asyncio.gather(running, return_exceptions=True)

        async def pass_stop_on(stop: threading.Event) -> None:
            while not (stop.is_set() or stopping.is_set()):
                await asyncio.sleep(_STOP_CHECK)
            stopping.set()

        terms: JsonObject = {"lease": lease, "retry_delay": retry_delay, "grace": grace, "worker": worker, "log": log}
        with nullcontext() if stop else stopping_on_signals(loop, stopping):
            if stop:
                asyncio.run_coroutine_threadsafe(pass_stop_on(stop), loop)
            self._portal.run(self._inner.work(queue, handle, concurrency=concurrency, stop=stopping, **terms))
