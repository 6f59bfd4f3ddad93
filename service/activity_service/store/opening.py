"""From a store's URL to a store that is ready for use."""

import asyncio
import time
from collections.abc import Sequence

import structlog

from activity_service.errors import SetupError, Unavailable
from activity_service.store.address import CassandraAddress, SqliteAddress, parse_address
from activity_service.store.base import Store, Table
from activity_service.store.cassandra import migrations
from activity_service.store.cassandra.datacenters import join_datacenter
from activity_service.store.cassandra.session import Session, may_pass
from activity_service.store.cassandra.store import CassandraStore
from activity_service.store.formats import RELEASE_1_0
from activity_service.store.sqlite.store import SqliteStore

log = structlog.get_logger()

DEFAULT_SHARDS = 16


async def open_store(url: str, tables: Sequence[Table], *, wait: float = 0, shards: int = DEFAULT_SHARDS) -> Store:
    """SQLite sets itself up. Cassandra must have been migrated. Neither may be in the format of a later release."""
    address = parse_address(url)
    latest = (await asyncio.to_thread(migrations.packaged))[-1].number
    if isinstance(address, SqliteAddress):
        return await SqliteStore.open(address.path, tables, version=latest, shards=shards)
    session = await Session.connect(address, wait)
    try:
        return await _open_keyspace(session, address, latest, wait)
    except BaseException:
        await session.close()
        raise


async def _open_keyspace(session: Session, address: CassandraAddress, latest: int, wait: float) -> Store:
    give_up = time.monotonic() + wait
    while True:
        try:
            await join_datacenter(session, address)
            info = await migrations.read_info(session, address.keyspace)
            if info is None or info["migrated"] < latest:
                state = "has no schema" if info is None else f"has schema {info['migrated']}, and needs {latest}"
                raise SetupError(f"{address} {state}. Run `activity-service migrate` with the same --store.")
            migrations.refuse_newer(address, info["version"], latest)
            await session.use(address.keyspace)
            store = CassandraStore(session, info["shards"], info["created"])
            store.format, store.latest_format = info["version"], latest
            store.first_format = info["first_version"] or RELEASE_1_0
            return store
        except Unavailable as error:
            if not may_pass(error) or time.monotonic() >= give_up:
                raise SetupError(f"Can't read {address}: {error.__cause__}") from error
            log.info("Waiting for Cassandra", store=str(address), cause=error.detail)
            await asyncio.sleep(1)


async def migrate(url: str, tables: Sequence[Table], *, wait: float = 0, shards: int = DEFAULT_SHARDS) -> list[str]:
    """Returns the names of the migrations that were applied."""
    address = parse_address(url)
    if isinstance(address, SqliteAddress):
        await (await open_store(url, tables, shards=shards)).close()
        return []
    packaged = await asyncio.to_thread(migrations.packaged)
    session = await Session.connect(address, wait)
    try:
        applied = await migrations.Migrator(session, address, packaged).run(shards, wait)
    finally:
        await session.close()
    return [migration.name for migration in applied]
