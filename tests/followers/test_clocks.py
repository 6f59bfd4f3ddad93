"""A clock that is wrong for a moment does no lasting harm."""

import asyncio
import json
from datetime import UTC, datetime
from functools import partial

import pytest

from activity_service.app import SERVICE
from activity_service.followers.clocks import FAULTS
from activity_service.followers.tables import SHARD_LEASE
from activity_service.journal.tables import JOURNAL_GAP
from activity_service.queues.schedules import Schedules
from activity_service.runtime import Runtime
from activity_service.settings import Settings
from activity_service.store import Delete
from activity_service.times import DAY, SECOND, day_number, system_clock
from activity_service.tracking.index.retire import Retiring
from activity_service.tracking.tables import INDEX_DAY, INDEX_NAME, REQUEST, REQUEST_INDEX
from tests.followers.test_followers import BRISK, metric, rows_of
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, find, fresh, indexed, listing, moment, path, update


async def until(check):
    return await eventually(check, timeout=60, every=0.2)


@pytest.mark.parametrize(("ending", "seconds"), [("killed", 3600), ("put right", 2 * 86400)])
async def test_followers_work_again_after_a_fast_clock(serve, store, ending, seconds):
    writer = await serve(followers=False, **BRISK)
    await writer.put("/v1/triggers/often", json={"request": {"queue": "ticks"}, "schedule": "* * * * * *"})
    clock, faulty = ShiftedClock(), FaultyStore(store)
    fast = await serve(store=faulty, clock=clock, **BRISK)

    async def checkpoints_pass(moment):
        rows = await rows_of(store, SHARD_LEASE)
        return len(rows) == store.shards and all(
            json.loads(row["checkpoints"]).get("journal", 0) > moment for row in rows
        )

    await until(partial(checkpoints_pass, system_clock()))
    faults = FAULTS._value.get()
    clock.advance(seconds)
    await until(partial(checkpoints_pass, clock()))
    await create(writer, queue="counted", state=2)
    if ending == "killed":
        faulty.fail(times=None)
        fast = await serve(**BRISK)
    else:
        clock.advance(-seconds)
    await create(writer, queue="counted", state=2)
    overdue = await create(writer, timeout=0.1)
    since = datetime.now(UTC)

    async def counted():
        return answer(await writer.get("/v1/stats?queue=counted"))["totals"]["succeeded"] == 2

    async def failed_unasked():
        return json.loads((await store.get(REQUEST, (overdue["uuid"],)))["document"]).get("outcome") == "failed"

    async def ticking():
        runs = await listing(writer, "/v1/triggers/often/requests")
        return sum(since < moment(run["created"]) < datetime.now(UTC) for run in runs) >= 2

    for check in (counted, failed_unasked, ticking):
        await until(check)
    assert await metric(fast, "activity_clock_faults_total") > faults
    assert await rows_of(store, JOURNAL_GAP) == []


async def test_another_followers_wrong_clock_is_a_metric(serve, spawn):
    await serve(clock=ShiftedClock(600))
    right = await spawn()

    async def shown():
        return 590 < (await metric(right, "activity_clock_difference_seconds") or 0) <= 600

    await until(shown)
    assert "A clock is wrong" in right.log


async def test_watchers_hear_of_a_record_that_a_fast_clock_stamped(serve):
    fast, writer, watcher = await serve(clock=ShiftedClock(3600), followers=False), await serve(), await serve()
    await fast.put("/v1/values/motd", json={"value": 1})
    async with watcher.session.get(f"{watcher.url}/v1/events?topic=value:motd") as stream, asyncio.timeout(20):
        await stream.content.readuntil(b'"synced"')
        await writer.put("/v1/values/motd", json={"value": 2})
        assert await stream.content.readuntil(b'"value":2')


async def test_index_that_a_fast_follower_retired_finds_new_requests(serve, store):
    api = await serve(followers=False)
    first = await create(api, state=2, data={"indices": ["host"], "host": "db1"})
    await api.delete(path(first))
    fast = await serve(clock=ShiftedClock(7 * 3600))

    async def retired():
        return [row for table in (INDEX_NAME, INDEX_DAY) for row in await rows_of(store, table)] == []

    await until(retired)
    await fast.stop()
    second = await create(api, state=2, data={"indices": ["host"], "host": "db1"})

    assert await find(api, {"host": "db1"}) == [second["uuid"]]


async def test_index_that_was_deleted_at_a_later_time_is_announced_all_the_same(api, store):
    later, today = system_clock() + 400 * DAY, day_number(system_clock())
    await store.write([Delete(INDEX_NAME, ("index", "host"), later), Delete(INDEX_DAY, ("host", today), later)])

    request = await create(api, state=2, data={"indices": ["host"], "host": "db1"})

    assert await find(api, {"host": "db1"}) == [request["uuid"]]


async def test_writer_that_was_frozen_while_its_index_was_retired_is_found(serve, store):
    clock, faulty = ShiftedClock(), FaultyStore(store)
    writer = await serve(store=faulty, clock=clock, followers=False)
    await writer.delete(path(await indexed(writer, "host", host="db1")))
    frozen = faulty.hold("write", REQUEST_INDEX)
    posting = asyncio.create_task(writer.post("/v1/requests", json={"data": {"indices": ["host"], "host": "db1"}}))
    await frozen.reached()
    clock.advance(31 * 60)
    await serve(clock=clock, sweep_interval=60)

    async def retired():
        return await rows_of(store, INDEX_NAME) == []

    await until(retired)
    frozen.release()
    await posting
    later = await indexed(writer, "host", host="db1")

    assert later["uuid"] in await find(writer, {"host": "db1"})


async def test_key_that_lands_while_its_index_is_marked_keeps_the_index(serve, store):
    api, faulty = await serve(followers=False), FaultyStore(store)
    await api.delete(path(await indexed(api, "host", host="db1")))
    marking = faulty.hold("write", INDEX_NAME)
    retiring = Retiring(Runtime(faulty, Settings(), ShiftedClock(7 * 3600)), api.app[SERVICE].repair)
    retirement = asyncio.create_task(retiring.retire(INDEX_NAME, await rows_of(store, INDEX_NAME)))
    await marking.reached()
    request = await indexed(api, "host", host="db1")

    marking.release()
    await retirement

    assert await find(api, {"host": "db1"}) == [request["uuid"]]


async def test_next_run_is_not_counted_from_a_fast_clock_that_is_put_right_before_the_write(serve, store):
    clock, faulty = ShiftedClock(3600), FaultyStore(store)
    api, fast = await serve(followers=False), (await serve(store=faulty, clock=clock, followers=False)).service
    await api.put("/v1/triggers/t", json={"schedule": "* * * * *", "request": {"queue": "q"}})
    trigger, reading = await fast.triggers.read("t"), faulty.hold("get", "queue_trigger")
    acting = asyncio.create_task(Schedules(fast.runtime, fast.triggers, fast.tracker, fast.finder)._act(trigger))
    await reading.reached()
    clock.advance(-3600)
    reading.release()
    await acting
    assert (await fast.triggers.read("t")).due == trigger.due + 60 * 10**6


@pytest.mark.parametrize("in_line", [False, True])
async def test_wait_for_a_stalled_rival_ends_though_a_fast_clock_is_put_right_meanwhile(serve, store, in_line):
    clock, stalling, watched, rival = ShiftedClock(7 * 3600), FaultyStore(store), FaultyStore(store), fresh()
    stalled, api = [await serve(store=each, clock=clock, followers=False) for each in (stalling, watched)]
    db1 = {"exclusive": "host", "data": {"indices": ["host"], "host": "db1"}}
    holder = await create(api, **db1) if in_line else None
    committing = stalling.hold("swap", REQUEST)
    posting = asyncio.create_task(stalled.post(f"{REQUESTS}?on_conflict=wait", json=db1 | {"uuid": rival}))
    await committing.reached()

    async def take_the_entity():
        if holder:
            await update(api, holder, state=2)
        return await create(api, **db1)

    looking = watched.hold("get", REQUEST, when=lambda call: call.key == (rival,))
    taking = asyncio.create_task(take_the_entity())
    await looking.reached()
    clock.advance(-7 * 3600)
    looking.release()

    taken = await taking
    committing.release()
    assert answer(await posting, 201)["status"] == "blocked"
    assert taken["status"] != "blocked"


@pytest.mark.parametrize(("jump", "passed", "over"), [(0, 9, False), (0, 11, True), (-3600, 11, True), (11, 0, True)])
def test_countdown_ends_by_whichever_clock_is_further(jump, passed, over, sqlite_store):
    runtime = Runtime(sqlite_store, Settings(), lambda: DAY)
    runtime.uptime = lambda: 0
    is_over = runtime.countdown(10 * SECOND)
    runtime.clock, runtime.uptime = lambda: DAY + (passed + jump) * SECOND, lambda: passed * SECOND
    assert is_over() == over
