"""A connection to Cassandra that can be awaited."""

import asyncio
import socket
import ssl
import struct
import time
from collections.abc import Callable, Sequence
from typing import Any, Self

import structlog
from cassandra import (
    AuthenticationFailed,
    ConsistencyLevel,
    DriverException,
    InvalidRequest,
    Unauthorized,
    UnresolvableContactPoints,
)
from cassandra.auth import PlainTextAuthProvider
from cassandra.cluster import EXEC_PROFILE_DEFAULT, Cluster, DefaultConnection, ExecutionProfile, NoHostAvailable
from cassandra.connection import ConnectionException
from cassandra.policies import (
    DCAwareRoundRobinPolicy,
    ExponentialReconnectionPolicy,
    FallthroughRetryPolicy,
    TokenAwarePolicy,
)
from cassandra.protocol import ErrorMessage, RequestValidationException
from cassandra.query import BatchStatement, BatchType, BoundStatement, dict_factory

from activity_service.errors import SetupError, Unavailable, quoted
from activity_service.store.address import CassandraAddress
from activity_service.store.base import Rejected, Row

log = structlog.get_logger()

_MAX_IN_FLIGHT = 512
_TIMEOUT = 6.0  # Just past Cassandra's own read time-out, whose error says more.
_FAILURES = (DriverException, ErrorMessage, NoHostAvailable, ConnectionException, OSError)
_ENCODERS: dict[str, Callable[[Any], bytes]] = {
    "varchar": str.encode,
    "bigint": struct.Struct(">q").pack,
    "int": struct.Struct(">i").pack,
    "boolean": struct.Struct("?").pack,
}


class _QueueingConnection(DefaultConnection):  # type: ignore[misc]
    """Queues a statement while the socket's buffer is full, as it is during any large write.

    The driver would refuse the statement, and never free its stream id. `_MAX_IN_FLIGHT` bounds the queue.
    """

    _socket_writable = property(lambda _: True, lambda _, __: None)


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
    """Statements run at LOCAL_QUORUM and LOCAL_SERIAL, are never resent, and fail with `Unavailable`."""

    def __init__(self, cluster: Any, driver: Any) -> None:
        self.cluster = cluster
        self.driver = driver
        self._loop = asyncio.get_running_loop()
        self._slots = asyncio.Semaphore(_MAX_IN_FLIGHT)
        self._prepared: dict[str, Any] = {}
        self._unbound: dict[str, _Unbound] = {}
        self._preparing = asyncio.Lock()

    @classmethod
    async def connect(cls, address: CassandraAddress, wait: float) -> Self:
        """Wait up to `wait` seconds for a Cassandra that is still starting."""
        give_up = time.monotonic() + wait
        while True:
            try:
                return cls(*await asyncio.to_thread(_connect, address))
            except (NoHostAvailable, UnresolvableContactPoints) as error:
                causes = _causes(error)
            if any(isinstance(cause, AuthenticationFailed) for cause in causes):
                raise SetupError(f"Cassandra at {address} refused the login. Check USER:PASSWORD in the store URL.")
            if time.monotonic() >= give_up:
                raise SetupError(
                    f"Cassandra at {address} did not answer within {wait:g} s: {causes[0]}. "
                    "Start it, or raise --store-wait."
                )
            log.info("Waiting for Cassandra", store=str(address), cause=str(causes[0]))
            await asyncio.sleep(min(2.0, wait))

    async def use(self, keyspace: str) -> None:
        await self.blocking(self.driver.set_keyspace, keyspace)

    async def blocking(self, call: Callable[..., Any], *arguments: object) -> Any:
        try:
            return await asyncio.to_thread(call, *arguments)
        except _FAILURES as error:
            raise _unavailable(error) from error

    async def prepare(self, text: str) -> Any:
        if text not in self._prepared:
            async with self._preparing:
                if text not in self._prepared:
                    statement = await self.blocking(self.driver.prepare, text)
                    statement.fetch_size = None  # Every read has a limit, and later pages would have no time-out.
                    self._prepared[text] = statement
        return self._prepared[text]

    async def unlogged_batch(self, statements: Sequence[tuple[str, Sequence[object]]]) -> Any:
        """The first statement is bound by the driver, and routes the batch. Binding the rest here is far cheaper."""
        batch = BatchStatement(BatchType.UNLOGGED).add(await self.prepare(statements[0][0]), statements[0][1])
        for text, values in statements[1:]:
            bound = self._unbound.get(text)
            if bound is None:
                bound = self._unbound[text] = _Unbound(await self.prepare(text))
            batch.add(bound.with_values(values))
        return batch

    async def run(self, text: str, values: Sequence[object] = ()) -> list[Row]:
        return await self.execute((await self.prepare(text)).bind(values))

    async def execute(self, statement: Any, timeout: float = _TIMEOUT) -> list[Row]:
        async with self._slots:
            done: asyncio.Future[Any] = self._loop.create_future()
            try:
                self.driver.execute_async(statement, timeout=timeout).add_callbacks(
                    self._answered, self._answered, callback_args=(done,), errback_args=(done,)
                )
                answer = await done
            except _FAILURES as error:
                answer = error
        if isinstance(answer, Exception):
            raise _unavailable(answer) from answer
        return answer or []

    def _answered(self, answer: object, done: asyncio.Future[Any]) -> None:
        """Called on the driver's thread."""
        self._loop.call_soon_threadsafe(_resolve, done, answer)

    async def close(self) -> None:
        await asyncio.to_thread(self.cluster.shutdown)


def may_pass(error: Unavailable) -> bool:
    """Whether waiting may help at start. A keyspace or table that another machine is making is "invalid" at first."""
    return not isinstance(error, Rejected) or isinstance(error.__cause__, InvalidRequest)


def _resolve(done: asyncio.Future[Any], answer: object) -> None:
    if not done.done():
        done.set_result(answer)


def _unavailable(error: Exception) -> Unavailable:
    if isinstance(error, Unauthorized):
        return Rejected("Cassandra refused the service's role access. Grant it the keyspace.")
    if isinstance(error, InvalidRequest | RequestValidationException):
        return Rejected(f"Cassandra rejected a statement ({type(error).__name__}).")
    return Unavailable(f"Cassandra did not answer ({type(error).__name__}). Try again.")


def _causes(error: Exception) -> list[object]:
    """The driver gives a cause for each contact point, or a bare list if one answered and then no node was usable."""
    errors = getattr(error, "errors", {})
    if isinstance(errors, dict):
        return list(errors.values()) or ["no such host"]
    return ["its nodes can't be reached at the addresses that they advertise"]


def _check_datacenter(address: CassandraAddress, cluster: Any) -> None:
    known = sorted({host.datacenter for host in cluster.metadata.all_hosts() if host.datacenter})
    if address.datacenter and known and address.datacenter not in known:
        raise SetupError(
            f"Cassandra at {address} has no datacenter {quoted(address.datacenter)}. It has {', '.join(known)}."
        )


def _connect(address: CassandraAddress) -> tuple[Any, Any]:
    profile = ExecutionProfile(
        load_balancing_policy=TokenAwarePolicy(DCAwareRoundRobinPolicy(address.datacenter or "")),
        # The default policy resends after a dropped connection, so a swap could lose to its own first attempt.
        retry_policy=FallthroughRetryPolicy(),
        consistency_level=ConsistencyLevel.LOCAL_QUORUM,
        serial_consistency_level=ConsistencyLevel.LOCAL_SERIAL,
        request_timeout=_TIMEOUT,
        row_factory=dict_factory,
    )
    cluster = Cluster(
        list(address.hosts),
        port=address.port,
        protocol_version=5,
        connection_class=_QueueingConnection,
        execution_profiles={EXEC_PROFILE_DEFAULT: profile},
        auth_provider=PlainTextAuthProvider(address.user, address.password) if address.user else None,
        ssl_context=ssl.create_default_context() if address.tls else None,
        reconnection_policy=ExponentialReconnectionPolicy(0.25, 2.0, max_attempts=None),
        sockopts=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],  # Nagle adds 40 ms to any statement over 4 KiB.
        idle_heartbeat_interval=5,
        idle_heartbeat_timeout=10,
    )
    try:
        return cluster, cluster.connect()
    except BaseException:
        cluster.shutdown()
        _check_datacenter(address, cluster)
        raise
