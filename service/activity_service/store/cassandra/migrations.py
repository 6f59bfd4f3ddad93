"""Makes a Cassandra keyspace, and brings it up to this release's schema."""

import asyncio
import re
import secrets
import time
import uuid
from dataclasses import dataclass
from importlib import resources

import structlog

from activity_service.errors import SetupError, Unavailable
from activity_service.store.address import CassandraAddress
from activity_service.store.base import Row
from activity_service.store.cassandra.datacenters import join_datacenter, require_clear_choice
from activity_service.store.cassandra.session import Session, may_pass
from activity_service.store.formats import RELEASE_1_1
from activity_service.times import system_clock

log = structlog.get_logger()

_LOCK_SECONDS = 60
_SCHEMA_TIMEOUT = 30.0


@dataclass(frozen=True)
class Migration:
    """Its statements are idempotent, so that one that was cut off can be run again."""

    number: int
    name: str
    statements: tuple[str, ...]


def packaged() -> list[Migration]:
    files = sorted(resources.files("activity_service.schema").iterdir(), key=lambda file: file.name)
    return [_parse(file.name, file.read_text("utf-8")) for file in files if file.name.endswith(".cql")]


def _parse(name: str, text: str) -> Migration:
    statements = (statement.strip() for statement in re.sub(r"--.*", "", text).split(";"))
    return Migration(int(name.partition("_")[0]), name, tuple(filter(None, statements)))


async def read_info(session: Session, keyspace: str) -> Row | None:
    """The row of `store_info`, whose columns depend on the schema. None where nothing has been migrated."""
    tables = "SELECT table_name FROM system_schema.tables WHERE keyspace_name = ? AND table_name = 'store_info'"
    if not await session.run(tables, [keyspace]):
        return None
    rows = await session.execute(f'SELECT * FROM "{keyspace}".store_info WHERE id = 0')
    return rows[0] | {"migrated": max(rows[0]["version"], rows[0].get("migrated") or 0)} if rows else None


def refuse_newer(address: CassandraAddress, found: int, latest: int) -> None:
    if found > latest:
        raise SetupError(f"{address} has schema {found}, newer than this release's {latest}. Upgrade the service.")


class Migrator:
    """Cassandra can't take the same CREATE TABLE from two machines at once, so migrators take turns under a lock."""

    def __init__(self, session: Session, address: CassandraAddress, migrations: list[Migration]) -> None:
        self._session = session
        self._address = address
        self._migrations = migrations
        self._me = secrets.token_hex(8)
        self._changed: set[str] = set()
        self._is_new = False
        self._stuck_since: float | None = None

    async def run(self, shards: int, wait: float) -> list[Migration]:
        """Returns the migrations that this run applied. Gives up after `wait` seconds of failing with no progress."""
        applied: list[Migration] = []
        while True:
            try:
                if await join_datacenter(self._session, self._address) is None:
                    await require_clear_choice(self._session, self._address)
                await self._prepare_keyspace()
                await self._lock()
                await self._apply_pending(shards, applied)
                return applied
            except Unavailable as error:
                cause = str(error.__cause__ or error)
                if self._stuck_since is None:
                    self._stuck_since = time.monotonic()
                if not may_pass(error) or time.monotonic() - self._stuck_since >= wait:
                    raise SetupError(f"Can't migrate {self._address}: {cause}") from error
                log.info("Waiting for Cassandra", store=str(self._address), cause=cause)
                await asyncio.sleep(1)

    async def _prepare_keyspace(self) -> None:
        keyspace = self._address.keyspace
        known = "SELECT keyspace_name FROM system_schema.keyspaces WHERE keyspace_name = ?"
        if not await self._session.run(known, [keyspace]):
            await self._change(f'CREATE KEYSPACE IF NOT EXISTS "{keyspace}" WITH replication = {self._replication()}')
        await self._session.use(keyspace)
        # The lock's own table is made before there is a lock. With a fixed id, racing creations are the same table.
        table_id = uuid.uuid5(uuid.NAMESPACE_URL, f"activity-service:{keyspace}/migration_lock")
        await self._change(
            f"CREATE TABLE IF NOT EXISTS migration_lock (id int PRIMARY KEY, holder text) WITH ID = {table_id}"
        )

    def _replication(self) -> str:
        hosts = self._session.cluster.metadata.all_hosts()
        datacenter = self._session.datacenter
        nodes = sum(host.datacenter == datacenter for host in hosts)
        replicas = self._address.replication or min(3, max(1, nodes))
        if nodes < replicas:
            raise Unavailable(f"replication is {replicas}, but datacenter {datacenter} has {nodes} node(s)")
        log.info("Making the keyspace", store=str(self._address), datacenter=datacenter, replication=replicas)
        literal = datacenter.replace("'", "''")
        return f"{{'class': 'NetworkTopologyStrategy', '{literal}': {replicas}}}"

    async def _lock(self) -> None:
        while not (await self._hold(None) or await self._hold(self._me)):
            log.info("Waiting for another migration to finish", store=str(self._address))
            self._stuck_since = None
            await asyncio.sleep(1)

    async def _hold(self, expected: str | None) -> bool:
        take = f"UPDATE migration_lock USING TTL {_LOCK_SECONDS} SET holder = ? WHERE id = 0 IF holder = ?"
        return bool((await self._session.run(take, [self._me, expected]))[0]["[applied]"])

    async def _apply_pending(self, shards: int, applied: list[Migration]) -> None:
        try:
            info = await read_info(self._session, self._address.keyspace)
            info = info or {"version": 0, "migrated": 0, "shards": shards, "created": system_clock()}
            self._is_new |= not info["version"]
            refuse_newer(self._address, info["version"], latest := self._migrations[-1].number)
            for migration in self._migrations:
                if migration.number > info["migrated"]:
                    await self._apply(migration, info)
                    applied.append(migration)
            if self._is_new:
                await self._session.run(
                    "UPDATE store_info SET first_version = ?, version = ? WHERE id = 0", [latest] * 2
                )
            await self._session.run("UPDATE store_info SET datacenter = ? WHERE id = 0", [self._session.datacenter])
        finally:
            await self._session.run("DELETE FROM migration_lock WHERE id = 0 IF holder = ?", [self._me])

    async def _apply(self, migration: Migration, info: Row) -> None:
        log.info("Applying a migration", name=migration.name)
        await self._require_agreement()  # The last holder of the lock may have left a change on its way.
        for statement in migration.statements:
            if not await self._hold(self._me):
                raise Unavailable("the migration lock was lost")
            await self._change(statement)
        # Release 1.1 knows only `version`, and must find its own migrations there.
        column = "version" if migration.number <= RELEASE_1_1 else "migrated"
        await self._session.run(
            f"UPDATE store_info SET {column} = ?, shards = ?, created = ? WHERE id = 0",
            [migration.number, info["shards"], info["created"]],
        )

    async def _change(self, statement: str) -> None:
        await self._session.execute(statement, timeout=_SCHEMA_TIMEOUT)
        await self._require_agreement()
        if statement not in self._changed:
            self._changed.add(statement)
            self._stuck_since = None

    async def _require_agreement(self) -> None:
        """The driver waits ten seconds for the nodes to agree on a change, and then reports success either way."""
        if not await self._session.schema_is_agreed():
            raise Unavailable("the nodes do not agree on the schema; see `nodetool describecluster`")
