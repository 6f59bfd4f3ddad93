import asyncio
import re
import socket

import pytest
from structlog.testing import capture_logs

from activity_service.errors import SetupError, Unavailable
from activity_service.store import Put
from activity_service.store.address import parse_address
from activity_service.store.cassandra import migrations
from activity_service.store.cassandra.migrations import Migration
from activity_service.store.cassandra.session import Session
from activity_service.store.opening import migrate, open_store
from activity_service.tables import TABLES
from activity_service.tracking.tables import INDEX_DAY
from tests.support.cable import Cable
from tests.support.keyspaces import scratch_keyspace
from tests.support.waiting import eventually

PACKAGED = migrations.packaged()
LATEST = PACKAGED[-1].number
CQL_TYPES = {str: "text", int: "bigint", bool: "boolean"}


@pytest.fixture
async def next_release(cassandra_store, monkeypatch):
    """Adds a migration to the packaged ones. The shared keyspace gets its version back afterwards."""

    def add(*statements):
        monkeypatch.setattr(migrations, "packaged", lambda: [*PACKAGED, Migration(LATEST + 1, "next", statements)])

    yield add
    await set_version(cassandra_store, LATEST)


async def set_version(store, number):
    await store.session.run("UPDATE store_info SET version = ?, migrated = ? WHERE id = 0", [number, number])


@pytest.fixture
def closed_port():
    """A socket that refuses connections until it is told to listen."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held


def said(logs, event):
    return any(line["event"] == event for line in logs)


def test_migrations_are_numbered_from_one_without_a_gap():
    assert [migration.number for migration in PACKAGED] == list(range(1, len(PACKAGED) + 1))


def test_every_statement_can_be_run_again():
    statements = [statement for migration in PACKAGED for statement in migration.statements]
    repeatable = r"\bIF (NOT )?EXISTS\b|^ALTER TABLE \w+\s+WITH\b"
    assert [statement for statement in statements if not re.search(repeatable, statement)] == []


async def test_the_cql_tables_are_the_declared_tables(cassandra_store):
    rows = await cassandra_store.session.run(
        "SELECT * FROM system_schema.columns WHERE keyspace_name = ?", [parse_address(cassandra_store.url).keyspace]
    )
    found = {
        (row["table_name"], row["column_name"]): (row["type"], row["kind"], row["position"], row["clustering_order"])
        for row in rows
        if row["table_name"] not in ("store_info", "migration_lock")
    }
    declared = {}
    for table in TABLES:
        for position, (column, kind) in enumerate(table.partition.items()):
            declared[table.name, column] = (CQL_TYPES[kind], "partition_key", position, "none")
        for position, (column, kind) in enumerate(table.clustering.items()):
            declared[table.name, column] = (CQL_TYPES[kind], "clustering", position, "asc")
        for column, kind in table.values.items():
            declared[table.name, column] = (CQL_TYPES[kind], "regular", -1, "none")
    assert found == declared


async def test_migrating_again_changes_nothing(store, store_url):
    await store.write([Put(INDEX_DAY, ("n", 1), {"stamp": 1}, 1)])
    assert await migrate(store_url, TABLES, shards=3, wait=60) == []
    again = await open_store(store_url, TABLES, wait=60)
    try:
        assert (again.shards, again.created) == (store.shards, store.created)
        assert await again.get(INDEX_DAY, ("n", 1))
    finally:
        await again.close()


async def test_two_migrators_at_once_apply_each_migration_once(cassandra_contact):
    async with scratch_keyspace(cassandra_contact) as url:
        first, second = await asyncio.gather(*(migrate(url, TABLES, wait=60, shards=shards) for shards in (3, 5)))
        assert sorted(first + second) == [migration.name for migration in PACKAGED]
        store = await open_store(url, TABLES, wait=60)
        try:
            assert store.shards == (3 if PACKAGED[0].name in first else 5)
            assert [row for table in TABLES async for row in store.walk_all(table)] == []
        finally:
            await store.close()


async def test_a_missing_schema_names_the_command_to_run(cassandra_contact):
    with pytest.raises(SetupError, match=r"has no schema\. Run `activity-service migrate`"):
        await open_store(f"cassandra://{cassandra_contact}/never_made", TABLES)


async def test_an_old_schema_is_refused_until_it_is_migrated(cassandra_store, next_release):
    await cassandra_store.write([Put(INDEX_DAY, ("n", 1), {"stamp": 1}, 1)])
    next_release(PACKAGED[0].statements[0])
    with pytest.raises(SetupError, match=rf"has schema {LATEST}, and needs {LATEST + 1}\. Run `activity-service migr"):
        await open_store(cassandra_store.url, TABLES, wait=60)

    assert await migrate(cassandra_store.url, TABLES, shards=3, wait=60) == ["next"]

    store = await open_store(cassandra_store.url, TABLES, wait=60)
    try:
        assert (store.shards, store.created) == (cassandra_store.shards, cassandra_store.created)
        assert await store.get(INDEX_DAY, ("n", 1))
    finally:
        await store.close()


@pytest.mark.parametrize("command", [open_store, migrate])
@pytest.mark.usefixtures("next_release")
async def test_a_newer_schema_is_refused(cassandra_store, command):
    await set_version(cassandra_store, LATEST + 1)
    with pytest.raises(SetupError, match=f"has schema {LATEST + 1}, newer than this release's {LATEST}"):
        await command(cassandra_store.url, TABLES)


async def test_a_rejected_statement_ends_the_migration_at_once_and_frees_the_lock(cassandra_store, next_release):
    next_release("CREATE TABEL misspelt")
    with capture_logs() as logs, pytest.raises(SetupError, match="TABEL"):
        await migrate(cassandra_store.url, TABLES, wait=5)
    assert not said(logs, "Waiting for Cassandra")
    assert await cassandra_store.session.run("SELECT * FROM migration_lock") == []
    assert await cassandra_store.session.run("SELECT version FROM store_info") == [{"version": LATEST}]


async def test_the_lock_of_a_migrator_that_died_runs_out(cassandra_store):
    session = cassandra_store.session
    await session.run("UPDATE migration_lock USING TTL 60 SET holder = 'dead' WHERE id = 0 IF holder = null")
    with capture_logs() as logs:
        migrating = asyncio.create_task(migrate(cassandra_store.url, TABLES, wait=60))
        await eventually(lambda: said(logs, "Waiting for another migration to finish"))
    await session.run("UPDATE migration_lock USING TTL 1 SET holder = 'dead' WHERE id = 0 IF holder = 'dead'")
    assert await migrating == []


@pytest.mark.parametrize(
    ("option", "message"),
    [("replication=99", "replication is 99, but datacenter"), ("datacenter=elsewhere", "datacenter 'elsewhere'")],
)
async def test_a_keyspace_that_the_cluster_cannot_hold_is_refused(cassandra_contact, option, message):
    with pytest.raises(SetupError, match=message):
        await migrate(f"cassandra://{cassandra_contact}/never_made?{option}", TABLES)


@pytest.mark.parametrize("command", [open_store, migrate])
async def test_giving_up_on_cassandra_names_the_setting_and_not_the_password(closed_port, command):
    with pytest.raises(SetupError, match=r"did not answer within 0 s.*--store-wait") as raised:
        await command(f"cassandra://me:hunter2@127.0.0.1:{closed_port.getsockname()[1]}/activity", TABLES)
    assert "hunter2" not in str(raised.value)


async def test_a_cassandra_that_is_still_starting_is_waited_for(cassandra_url):
    real = parse_address(cassandra_url)
    cable = Cable(real.hosts[0], real.port)
    await cable.plug_in()
    cable.pull_out()
    url = f"cassandra://127.0.0.1:{cable.port}/{real.keyspace}"

    with capture_logs() as logs:
        waiting = asyncio.gather(open_store(url, TABLES, wait=60), migrate(url, TABLES, wait=60))
        await eventually(lambda: said(logs, "Waiting for Cassandra"))
    await cable.plug_in()
    store, applied = await waiting
    try:
        assert (await store.get(INDEX_DAY, ("n", 1)), applied) == (None, [])
    finally:
        await store.close()
        cable.pull_out()


def harmless(count):
    return [f"ALTER TABLE IF EXISTS absent_{number} WITH comment = ''" for number in range(count)]


async def test_a_migration_outlasts_its_wait_while_it_makes_progress(cassandra_store, next_release, monkeypatch):
    """Each statement times out once, and each try takes a second."""
    untried = set(statements := harmless(3))
    execute = Session.execute

    async def slow(session, statement, **options):
        if isinstance(statement, str) and statement in untried:
            untried.remove(statement)
            raise Unavailable("timed out")
        return await execute(session, statement, **options)

    next_release(*statements)
    monkeypatch.setattr(Session, "execute", slow)
    assert await migrate(cassandra_store.url, TABLES, wait=0.5) == ["next"]
    assert not untried


async def test_a_migration_is_not_done_until_the_nodes_agree(cassandra_store, next_release, monkeypatch):
    async def never(session):
        return False

    next_release(*harmless(1))
    monkeypatch.setattr(Session, "schema_is_agreed", never)
    with pytest.raises(SetupError, match="do not agree on the schema"):
        await migrate(cassandra_store.url, TABLES, wait=0.5)
    address = parse_address(cassandra_store.url)
    assert (await migrations.read_info(cassandra_store.session, address.keyspace))["version"] == LATEST
