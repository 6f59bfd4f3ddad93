"""A connection to Cassandra that can be awaited."""

import asyncio
import struct
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import structlog
from cassandra import DriverException, InvalidRequest, ReadFailure, Unauthorized
from cassandra.cluster import NoHostAvailable
from cassandra.connection import ConnectionException
from cassandra.protocol import ErrorMessage, RequestValidationException
from cassandra.query import BatchStatement, BatchType, BoundStatement

from activity_service.errors import SetupError, Unavailable
from activity_service.store.address import CassandraAddress
from activity_service.store.base import Rejected, Row
from activity_service.store.cassandra.cluster import TIMEOUT, Link, Unreachable
from activity_service.store.refusals import report_refusal

log = structlog.get_logger()

_MAX_IN_FLIGHT = 512
_RETRY_WITHIN = 3.0
_WATCH_EVERY = 1.0
_REMIND_EVERY = 30.0
_TOO_MANY_TOMBSTONES = 1  # A replica's reason in a ReadFailure.
_FAILURES = (DriverException, ErrorMessage, NoHostAvailable, ConnectionException, OSError)
_ENCODERS: dict[str, Callable[[Any], bytes]] = {
    "varchar": str.encode,
    "bigint": struct.Struct(">q").pack,
    "int": struct.Struct(">i").pack,
    "boolean": struct.Struct("?").pack,
}


class _Unbound:
    """One bound statement that is used again and again. A batch takes its values as it is added."""

    def __init__(self, prepared: Any) -> None:
        self._bound = BoundStatement(prepared)
        self._encoders = [_ENCODERS[column.type.typename] for column in prepared.column_metadata]

    def with_values(self, values: Sequence[object]) -> Any:
        pairs = zip(self._encoders, values, strict=True)
        self._bound.values = [None if value is None else encode(value) for encode, value in pairs]
        return self._bound


class Session:
    """Statements run at LOCAL_QUORUM and LOCAL_SERIAL, and fail with `Unavailable`. Only `repeat` resends one."""

    def __init__(self, address: CassandraAddress, link: Link) -> None:
        # Swaps are serial only within a datacenter, so a later link must not settle on another.
        self._address = replace(address, datacenter=link.datacenter)
        self._link = link
        self._keyspace: str | None = None
        self._loop = asyncio.get_running_loop()
        self._slots = asyncio.Semaphore(_MAX_IN_FLIGHT)
        self._preparing = asyncio.Lock()
        self._watching = asyncio.create_task(self._watch())

    @property
    def cluster(self) -> Any:
        return self._link.cluster

    @property
    def driver(self) -> Any:
        return self._link.driver

    @property
    def datacenter(self) -> str:
        return self._link.datacenter

    @classmethod
    async def connect(cls, address: CassandraAddress, wait: float) -> Self:
        """Wait up to `wait` seconds for a Cassandra that is still starting."""
        give_up = time.monotonic() + wait
        while True:
            try:
                return cls(address, await Link.open(address))
            except Unreachable as error:
                cause = str(error)
            if time.monotonic() >= give_up:
                raise SetupError(
                    f"Cassandra at {address} did not answer within {wait:g} s: {cause}. "
                    "If it is still starting, raise --store-wait."
                )
            log.info("Waiting for Cassandra", store=str(address), cause=cause)
            await asyncio.sleep(min(2.0, wait))

    async def use(self, keyspace: str) -> None:
        await self.blocking(self.driver.set_keyspace, keyspace)
        self._keyspace = keyspace

    async def move_to(self, datacenter: str) -> None:
        address = replace(self._address, datacenter=datacenter)
        try:
            link = await Link.open(address, self._keyspace)
        except Unreachable as error:
            raise Unavailable(f"The store's datacenter, {datacenter}, did not answer: {error}") from error
        self._address, self._link, link = address, link, self._link
        await link.close()

    async def schema_is_agreed(self) -> bool:
        """Whether the live nodes come to have one schema within ten seconds."""
        return bool(await self.blocking(self.cluster.control_connection.wait_for_schema_agreement))

    async def blocking(self, call: Callable[..., Any], *arguments: object) -> Any:
        try:
            return await asyncio.to_thread(call, *arguments)
        except _FAILURES as error:
            raise _unavailable(error) from error

    async def prepare(self, text: str) -> Any:
        link = self._link
        if text not in link.prepared:
            async with self._preparing:
                if text not in link.prepared:
                    statement = await self.blocking(link.driver.prepare, text)
                    statement.fetch_size = None  # Every read has a limit, and later pages would have no time-out.
                    link.prepared[text] = statement
        return link.prepared[text]

    async def unlogged_batch(self, statements: Sequence[tuple[str, Sequence[object]]]) -> Any:
        """The first statement is bound by the driver, and routes the batch. Binding the rest here is far cheaper."""
        batch = BatchStatement(BatchType.UNLOGGED).add(await self.prepare(statements[0][0]), statements[0][1])
        unbound = self._link.unbound
        for text, values in statements[1:]:
            bound = unbound.get(text)
            if bound is None:
                bound = unbound[text] = _Unbound(await self.prepare(text))
            batch.add(bound.with_values(values))
        return batch

    async def run(self, text: str, values: Sequence[object] = ()) -> list[Row]:
        return await self.execute((await self.prepare(text)).bind(values))

    async def read(self, text: str, values: Sequence[object]) -> list[Row]:
        return await self.repeat((await self.prepare(text)).bind(values))

    async def repeat(self, statement: Any) -> list[Row]:
        """Run an idempotent statement, and once more if it failed quickly, as it does when its coordinator dies."""
        began = time.monotonic()
        try:
            return await self.execute(statement)
        except Unavailable as error:
            if time.monotonic() - began > _RETRY_WITHIN or met_too_many_tombstones(error):
                raise
        return await self.execute(statement)

    async def execute(self, statement: Any, timeout: float = TIMEOUT) -> list[Row]:
        async with self._slots:
            done: asyncio.Future[Any] = self._loop.create_future()
            try:
                self._link.driver.execute_async(statement, timeout=timeout).add_callbacks(
                    self._answered, self._answered, callback_args=(done,), errback_args=(done,)
                )
                answer = await done
            except _FAILURES as error:
                answer = error
        if isinstance(answer, Exception):
            raise _unavailable(answer) from answer
        return answer or []

    def _answered(self, answer: object, done: asyncio.Future[Any]) -> None:
        """A schema change, and a statement that had to be prepared again, may end on one of the driver's threads."""
        reactor = self._link.reactor
        if reactor.on_loop():
            _resolve(done, answer)
        else:
            reactor.soon(_resolve, done, answer)

    async def close(self) -> None:
        self._watching.cancel()
        await asyncio.wait([self._watching])
        await self._link.close()

    async def _watch(self) -> None:
        reported: dict[str, str] = {}
        while True:
            await asyncio.sleep(_WATCH_EVERY)
            if not self._link.is_up():
                await self._reconnect()
                continue
            failures = self._link.reactor.failures.copy()
            for node, cause in failures.items() - reported.items():
                log.warning("Can't connect to a Cassandra node", node=node, cause=cause)
            reported = failures

    async def _reconnect(self) -> None:
        """The driver goes on trying the addresses that it knows. This looks up the names again, until either works."""
        reported, remind = None, 0.0
        while not self._link.is_up():
            try:
                link = await Link.open(self._address, self._keyspace)
            except Exception as error:
                if str(error) != reported or time.monotonic() > remind:
                    reported, remind = str(error), time.monotonic() + _REMIND_EVERY
                    log.warning("Waiting for Cassandra", store=str(self._address), cause=reported)
                await asyncio.sleep(_WATCH_EVERY)
                continue
            if not self._link.is_up():
                link, self._link = self._link, link
            await link.close()
        log.info("Cassandra answers again", store=str(self._address))


def met_too_many_tombstones(error: Unavailable) -> bool:
    cause = error.__cause__
    return isinstance(cause, ReadFailure) and _TOO_MANY_TOMBSTONES in (cause.error_code_map or {}).values()


def may_pass(error: Unavailable) -> bool:
    """Whether waiting may help at start. A keyspace or table that another machine is making is "invalid" at first."""
    return not isinstance(error, Rejected) or isinstance(error.__cause__, InvalidRequest)


def _resolve(done: asyncio.Future[Any], answer: object) -> None:
    if not done.done():
        done.set_result(answer)


def _unavailable(error: Exception) -> Unavailable:
    if isinstance(error, Unauthorized | InvalidRequest | RequestValidationException) or not isinstance(
        error, _FAILURES
    ):
        report_refusal(f"{type(error).__name__}: {error}"[:500])
    if isinstance(error, Unauthorized):
        return Rejected("Cassandra refused the service's role access. Grant it the keyspace.")
    if isinstance(error, InvalidRequest | RequestValidationException):
        return Rejected(f"Cassandra rejected a statement ({type(error).__name__}).")
    return Unavailable(f"Cassandra did not answer ({type(error).__name__}). Try again.")
