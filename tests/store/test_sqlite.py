import asyncio
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from activity_service.errors import SetupError, Unavailable
from activity_service.store import Delete, Put, Swap, Table
from activity_service.store.sqlite import SqliteStore
from tests.support.waiting import ShiftedClock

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
