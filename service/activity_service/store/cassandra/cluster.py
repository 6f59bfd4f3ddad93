"""Builds the driver's cluster from a store's address."""

import asyncio
import re
import socket
import ssl
from dataclasses import dataclass, field
from typing import Any, NoReturn, Self

from cassandra import ConsistencyLevel
from cassandra.auth import PlainTextAuthProvider
from cassandra.cluster import EXEC_PROFILE_DEFAULT, Cluster, ExecutionProfile, NoHostAvailable
from cassandra.policies import (
    DCAwareRoundRobinPolicy,
    ExponentialReconnectionPolicy,
    FallthroughRetryPolicy,
    TokenAwarePolicy,
)
from cassandra.query import dict_factory

from activity_service.errors import SetupError, quoted
from activity_service.store.address import CassandraAddress
from activity_service.store.cassandra.connection import LoginFailed, Reactor

TIMEOUT = 6.0  # Just past Cassandra's own read time-out, whose error says more.

# A login also fails while a node can't read its roles, and only the words tell that from a wrong password.
_REFUSALS = ("password are incorrect", "requires authentication")
_OLD_PROTOCOL = re.compile(r"protocol[ _]version|Beta version of the protocol")


class Unreachable(Exception):
    """No node could be used, and waiting may help. The message says why."""


@dataclass(frozen=True)
class Link:
    """One cluster of the driver's, connected. Host names and certificates are read once, when it is opened."""

    cluster: Any
    driver: Any
    reactor: Reactor
    datacenter: str
    prepared: dict[str, Any] = field(default_factory=dict)
    """By their text. When a node forgets one, only the cluster that prepared it can prepare it again."""

    unbound: dict[str, Any] = field(default_factory=dict)

    @classmethod
    async def open(cls, address: CassandraAddress, keyspace: str | None = None) -> Self:
        context = await asyncio.to_thread(_tls_context, address)
        found = await asyncio.gather(*(asyncio.to_thread(_resolve, host, address.port) for host in address.hosts))
        contacts = list(dict.fromkeys(each for addresses in found for each in addresses))
        if not contacts:
            raise Unreachable("no such host")
        reactor = Reactor(dict(zip(address.hosts, found, strict=True)))
        local = DCAwareRoundRobinPolicy(address.datacenter or "")
        cluster = _cluster(address, contacts, local, reactor, context)
        try:
            return cls(cluster, await asyncio.to_thread(cluster.connect, keyspace), reactor, local.local_dc)
        except BaseException as error:
            await asyncio.to_thread(cluster.shutdown)
            if isinstance(error, NoHostAvailable):
                _check_datacenter(address, cluster)
                raise _explain(address, error, reactor) from error
            raise

    def is_up(self) -> bool:
        return any(pool.open_count for pool in tuple(self.driver.get_pools()))

    async def close(self) -> None:
        await asyncio.to_thread(self.cluster.shutdown)


def _resolve(host: str, port: int) -> list[str]:
    try:
        return [str(found[4][0]) for found in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)]
    except socket.gaierror:
        return []


def _tls_context(address: CassandraAddress) -> ssl.SSLContext | None:
    if not address.tls:
        return None
    try:
        context = ssl.create_default_context(cafile=address.tls_ca)
    except OSError as error:
        raise SetupError(f"store: can't read certificates from tls_ca {address.tls_ca}: {error}") from error
    if address.tls_cert:
        try:
            context.load_cert_chain(address.tls_cert, address.tls_key, _refuse_passphrase)
        except OSError as error:
            files = f"tls_cert {address.tls_cert}" + (f" and tls_key {address.tls_key}" if address.tls_key else "")
            raise SetupError(f"store: can't read a certificate and its key from {files}: {error}") from error
    return context


def _refuse_passphrase() -> NoReturn:
    """OpenSSL would ask for it on the terminal."""
    raise SetupError("store: the client certificate's key has a passphrase; give one that has none")


def _cluster(
    address: CassandraAddress, contacts: list[str], local: Any, reactor: Reactor, context: ssl.SSLContext | None
) -> Any:
    profile = ExecutionProfile(
        load_balancing_policy=TokenAwarePolicy(local),
        # The default policy resends after a dropped connection, so a swap could lose to its own first attempt.
        retry_policy=FallthroughRetryPolicy(),
        consistency_level=ConsistencyLevel.LOCAL_QUORUM,
        serial_consistency_level=ConsistencyLevel.LOCAL_SERIAL,
        request_timeout=TIMEOUT,
        row_factory=dict_factory,
    )
    return Cluster(
        contacts,
        port=address.port,
        protocol_version=5,
        compression=False,
        connection_class=reactor.connection_class(),
        execution_profiles={EXEC_PROFILE_DEFAULT: profile},
        auth_provider=PlainTextAuthProvider(address.user, address.password) if address.user else None,
        ssl_context=context,
        reconnection_policy=ExponentialReconnectionPolicy(0.25, 2.0, max_attempts=None),
        idle_heartbeat_interval=2,  # How soon the driver replaces a connection that closed while it was idle.
    )


def _check_datacenter(address: CassandraAddress, cluster: Any) -> None:
    known = sorted({host.datacenter for host in cluster.metadata.all_hosts() if host.datacenter})
    if address.datacenter and known and address.datacenter not in known:
        raise SetupError(
            f"Cassandra at {address} has no datacenter {quoted(address.datacenter)}. It has {', '.join(known)}."
        )


def _explain(address: CassandraAddress, error: Any, reactor: Reactor) -> Exception:
    """The driver gives a cause for each contact point, or a bare list if one answered and then no node was usable."""
    if not isinstance(error.errors, dict):
        causes = "; ".join(reactor.failures.copy().values()) or error.args[0]
        return Unreachable(f"its nodes can't be used at the addresses that they advertise ({causes})")
    for cause in error.errors.values():
        if isinstance(cause, LoginFailed) and any(words in str(cause) for words in _REFUSALS):
            return SetupError(f"Cassandra at {address} refused the login. Check USER:PASSWORD in the store URL.")
        if _OLD_PROTOCOL.search(str(cause)):
            return SetupError(f"Cassandra at {address} doesn't speak version 5 of the protocol. Use Cassandra 5.0.")
    return Unreachable("; ".join(f"{node}: {str(cause) or repr(cause)}" for node, cause in error.errors.items()))
