import asyncio
import sqlite3
import stat
from contextlib import closing
from dataclasses import replace

import pytest
from structlog.testing import capture_logs

from activity_service.errors import SetupError, Unavailable
from activity_service.store import Delete, Put, Swap, Table
from activity_service.store.address import parse_address
from activity_service.store.sqlite import engine as sqlite_engine
from activity_service.store.sqlite import statements as sqlite_statements
from activity_service.store.sqlite import store as sqlite
from activity_service.store.sqlite.engine import Engine
from activity_service.store.sqlite.files import has_wal_reset_bug
from activity_service.store.sqlite.store import SqliteStore
from activity_service.times import system_clock
from activity_service.tracking.tables import ENTITY_LOCK, REQUEST_INDEX
from tests.support.waiting import ShiftedClock, eventually

NOTE = Table("note", partition={"id": int}, clustering={}, values={"text": str})
LOCK = Table("lock", partition={"id": int}, clustering={}, values={"ticket": str}, guard="ticket")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "activity.db"


@pytest.fixture
async def opened(path):
    stores = []

    async def open_file(file=path, tables=(NOTE, LOCK), version=1, shards=4, **options):
        store = await SqliteStore.open(file, tables, version=version, shards=shards, **options)
        stores.append(store)
        return store

    yield open_file
    for store in stores:
        await store.close()


def query(path, text):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(text).fetchall()


async def test_reclaiming_expired_rows_shrinks_the_file(opened, path):
    clock = ShiftedClock()
    store = await opened(clock=clock)
    await store.write([Put(NOTE, (number,), {"text": "x" * 6000}, 1, ttl=60) for number in range(2500)])
    await store.write([Put(NOTE, (-1,), {"text": "kept"}, 1)])
    assert folder_size(path) > 15_000_000

    clock.advance(61)
    await store.reclaim()

    assert folder_size(path) < 500_000
    assert [row["text"] async for row in store.walk_all(NOTE)] == ["kept"]


async def test_reclaiming_gives_back_all_the_pages_of_a_few_large_rows(opened, path):
    clock = ShiftedClock()
    store = await opened(clock=clock)
    await asyncio.gather(*(store.swap(LOCK, (number,), None, {"ticket": "x" * 2**20}, ttl=60) for number in range(20)))
    clock.advance(61)
    await store.reclaim()
    assert folder_size(path) < 500_000


def folder_size(path):
    return sum(file.stat().st_size for file in path.parent.iterdir())


async def test_deletes_are_forgotten_in_the_end(opened, path):
    clock = ShiftedClock()
    store = await opened(clock=clock)
    await store.write([Delete(NOTE, (1,), 5)])
    await store.reclaim()
    assert query(path, "SELECT count(*) FROM note_deleted") == [(1,)]
    clock.advance(3600)
    await store.reclaim()
    assert query(path, "SELECT count(*) FROM note_deleted") == [(0,)]


async def test_a_write_in_progress_survives_closing(opened):
    store = await opened()
    writing = asyncio.create_task(store.write([Put(NOTE, (1,), {"text": "kept"}, 1)]))
    await asyncio.sleep(0)
    await store.close()
    await writing
    assert await (await opened()).get(NOTE, (1,)) == {"id": 1, "text": "kept"}


async def test_a_later_release_adds_its_tables_and_columns_and_keeps_the_rows(opened):
    old = await opened(tables=[NOTE])
    await old.write([Put(NOTE, (1,), {"text": "kept"}, 5)])
    await old.close()
    wider = replace(NOTE, values={"text": str, "read": bool})
    new = await opened(tables=[wider, LOCK], version=2, shards=9)
    assert await new.get(wider, (1,)) == {"id": 1, "text": "kept", "read": None}
    await new.write([Put(wider, (1,), {"text": "late", "read": True}, 4)])
    assert await new.get(wider, (1,)) == {"id": 1, "text": "kept", "read": True}
    assert await new.swap(LOCK, (1,), None, {"ticket": "t"}) is Swap.APPLIED
    assert (new.shards, new.created) == (4, old.created)


async def test_a_newer_schema_is_refused(opened):
    await (await opened(version=8)).close()
    with pytest.raises(SetupError, match="schema 8, newer than this release's 7"):
        await opened(version=7)


async def test_another_programs_database_is_left_untouched(opened, path):
    query(path, "CREATE TABLE theirs (x)")
    before = path.read_bytes()
    with pytest.raises(SetupError, match="another program's database"):
        await opened()
    assert path.read_bytes() == before


async def test_a_file_that_is_no_database_is_left_untouched(opened, path):
    path.write_text("Dear diary,\n" * 50)
    with pytest.raises(SetupError, match="not a database"):
        await opened()
    assert path.read_text() == "Dear diary,\n" * 50


async def test_a_folder_is_refused_by_name(opened, tmp_path):
    with pytest.raises(SetupError, match=tmp_path.name):
        await opened(tmp_path)


async def test_missing_folders_are_made(opened, tmp_path):
    file = tmp_path / "dé jà" / "vu?" / "a.db"
    await opened(file)
    assert query(file, "PRAGMA journal_mode") == [("wal",)]


async def test_stores_that_open_one_new_file_together_agree_and_take_turns(opened):
    stores = await asyncio.gather(*(opened(shards=shards) for shards in range(1, 6)))
    assert len({(store.shards, store.created) for store in stores}) == 1
    outcomes = await asyncio.gather(*(store.swap(LOCK, (1,), None, {"ticket": "t"}) for store in stores))
    assert (outcomes.count(Swap.APPLIED), outcomes.count(Swap.LOST)) == (1, 4)


async def test_reads_go_on_while_a_commit_waits_for_another_process(opened, path):
    store = await opened()
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        writing = asyncio.create_task(store.write([Put(NOTE, (1,), {"text": "a"}, 1)]))
        assert await store.get(NOTE, (1,)) is None
        assert not writing.done()
    await writing
    assert await store.get(NOTE, (1,))


async def test_a_failure_of_the_file_is_unavailable_or_unknown(opened, path):
    store = await opened()
    query(path, "DROP TABLE note")
    query(path, "DROP TABLE lock")
    with pytest.raises(Unavailable):
        await store.write([Put(NOTE, (1,), {"text": "a"}, 1)])
    assert await store.swap(LOCK, (1,), None, {"ticket": "t"}) is Swap.UNKNOWN


async def test_a_new_file_is_for_its_owner_alone(opened, path):
    await opened()
    assert [stat.S_IMODE(file.stat().st_mode) for file in path.parent.iterdir()] == [0o600] * 3


async def test_a_file_keeps_the_mode_that_it_was_given(opened, path):
    path.touch()
    path.chmod(0o640)
    await opened()
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
@pytest.mark.parametrize("suffix", ["", "-wal"])
@pytest.mark.parametrize("replaced", [False, True])
async def test_nothing_is_acknowledged_once_the_file_is_gone(serve, store_url, suffix, replaced):
    api = await serve(followers=False)
    file = parse_address(store_url + suffix).path
    file.unlink()
    if replaced:
        file.touch()
    assert (await api.post("/v1/requests", json={})).status == 503
    assert (await api.get("/readyz")).status == 503


async def test_a_file_that_stays_locked_is_not_ready(opened, path, monkeypatch):
    monkeypatch.setattr(sqlite_engine, "_BUSY_MILLISECONDS", 50)
    store = await opened()
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(Unavailable, match="locked"):
            await store.ping()
    await store.ping()


def test_commits_ask_the_drive_to_flush(path):
    with closing(sqlite_engine.Engine(str(path), ShiftedClock())) as engine:
        assert engine._db.execute("PRAGMA fullfsync").fetchone()[0] == 1


def test_the_versions_with_the_wal_reset_bug_are_known():
    assert all(map(has_wal_reset_bug, [(3, 40, 1), (3, 44, 5), (3, 45, 0), (3, 50, 6), (3, 51, 2)]))
    assert not any(map(has_wal_reset_bug, [(3, 44, 6), (3, 50, 7), (3, 51, 3), (3, 53, 0)]))


async def test_sharing_a_file_on_such_a_version_is_warned_of(opened, path, monkeypatch):
    monkeypatch.setattr(sqlite, "has_wal_reset_bug", lambda: True)
    monkeypatch.setattr(sqlite, "_LOOK_FOR_OTHERS_EVERY", 0.01)

    def warned():
        query(path, "UPDATE store_info SET created = created + 1")
        return any("3.51.3" in line["event"] for line in logs)

    with capture_logs() as logs:
        await opened()
        await eventually(warned)


@pytest.mark.parametrize("rows", [1, 2, 64])
def test_a_group_of_deletes_finds_each_row_by_its_whole_key(rows):
    engine = Engine(":memory:", system_clock)
    engine.set_up([REQUEST_INDEX], 1, 1)
    remove = sqlite_statements.delete(REQUEST_INDEX, rows)[1]
    plan = [step[3] for step in engine._db.execute(f"EXPLAIN QUERY PLAN {remove}", [1] * remove.count("?"))]
    reads = [step for step in plan if "request_index" in step]
    assert len(reads) == rows and all("expires=?" in step for step in reads)


async def test_swaps_of_one_row_in_one_commit_apply_one_after_another(sqlite_store):
    def swap(key, expected, ticket):
        return sqlite_store.swap(ENTITY_LOCK, key, expected, ticket and held | {"ticket": ticket})

    held, one, other = {name: kind() for name, kind in ENTITY_LOCK.values.items()}, ("a", "1"), ("a", "2")
    steps = [(one, None, "a"), (one, None, "b"), (other, None, "c"), (one, "a", None), (one, "a", "d")]
    outcomes = await asyncio.gather(*(swap(*step) for step in [*steps, (one, None, "e"), (other, "c", None)]))
    assert [each is Swap.APPLIED for each in outcomes] == [True, False, True, True, False, True, True]
    assert [row["ticket"] async for row in sqlite_store.walk_all(ENTITY_LOCK)] == ["e"]


async def test_main_file_catches_up_with_the_log_by_itself(opened, path, monkeypatch):
    monkeypatch.setattr(sqlite, "_CHECKPOINT_EVERY", 0.05)
    await (await opened()).write([Put(NOTE, (1,), {"text": "worth keeping"}, 1)])
    await eventually(lambda: b"worth keeping" in path.read_bytes())


async def test_swap_that_the_file_refuses_is_logged_with_its_cause(opened, path):
    store = await opened()
    query(path, "CREATE TRIGGER no BEFORE INSERT ON lock BEGIN SELECT RAISE(FAIL, 'not today'); END")
    with capture_logs() as logs:
        assert [await store.swap(LOCK, (1,), None, {"ticket": "a"}) for _ in range(2)] == [Swap.UNKNOWN] * 2
    assert [line["cause"] for line in logs] == ["not today"]
