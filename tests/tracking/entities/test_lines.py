"""Waiting in line for an entity."""

import asyncio

import pytest

from activity_service.store import Delete
from activity_service.times import system_clock
from activity_service.tracking.entities import lines
from activity_service.tracking.tables import ENTITY_LOCK, REQUEST, REQUEST_INDEX
from tests.queues.calls import claim, release, report
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, find, fresh, listing, path, read, refusal, update, uuids

DB1 = {"exclusive": "host", "data": {"indices": ["host"], "host": "db1"}}
QUICK = {"settle_time": 1.0, "clock_skew": 0.1}


def post(api, on_conflict="wait", **fields):
    return api.post(REQUESTS, params={"on_conflict": on_conflict}, json=DB1 | fields)


async def join(api, count=1, **fields):
    return [answer(await post(api, **fields), 201) for _ in range(count)]


async def line(api, record):
    return uuids(await listing(api, f"{path(record)}/line", {"limit": 2}))


async def turn(api, record):
    """It only watches, so it doesn't move the line itself."""
    shown = answer(await api.get(path(record), params={"wait": 15, "until": "turn"}))
    assert shown["status"] != "blocked"
    return shown


async def locks(store):
    return [row async for row in store.walk_all(ENTITY_LOCK)]


async def test_requests_take_their_turns_in_order_of_arrival_whatever_the_clocks_say(serve, store):
    apis = [await serve(clock=ShiftedClock(skew), followers=False) for skew in (0.4, -0.4)]
    records = [(await join(apis[at % 2], state=1))[0] for at in range(5)]
    assert [(each["status"], each["state"]) for each in records] == [("running", 1)] + [("blocked", 0)] * 4
    assert len(await find(apis[0], {"host": "db1", "in_flight": "true"})) == 5
    for at, record in enumerate(records):
        holder = await turn(apis[at % 2], record)
        assert (holder["state"], bool(holder["started"])) == (1, True)
        assert await line(apis[0], record) == uuids(records[at:])
        assert refusal(await post(apis[1], "reject"), 409, "entity_busy")["holder"] == record["uuid"]
        await update(apis[at % 2], record, state=2)
    assert await line(apis[0], records[0]) == await locks(store) == []
    await create(apis[1], **DB1)


async def test_arrivals_that_race_each_get_one_turn(serve):
    apis = [await serve(followers=False) for _ in range(2)]
    holding = []

    async def work(api):
        (record,) = await join(api)
        await turn(api, record)
        holding.append(record["uuid"])
        await update(api, record, state=1)
        assert holding == [record["uuid"]]
        holding.pop()
        await update(api, record, state=2)

    await asyncio.gather(*(work(apis[at % 2]) for at in range(16)))
    assert len(await find(apis[0], {"outcome": "succeeded"})) == 16


async def test_blocked_request_can_be_annotated_but_not_started(api):
    holder, blocked = await join(api, 2, queue="sync")
    assert blocked["next_attempt"] is None
    for sent in ({"state": 1}, {"state": 2}):
        assert refusal(await api.put(path(blocked), json=sent), 409, "entity_busy")["holder"] == holder["uuid"]
    assert (await update(api, blocked, **blocked | {"display_message": "Next"}))["status"] == "blocked"
    assert uuids(await claim(api, limit=5)) == [holder["uuid"]]
    refusal(await post(api, state=2), naming="can't be complete")
    assert await line(api, await create(api)) == []


async def test_waiters_leave_from_the_front_and_the_middle_and_holders_end_in_every_way(serve):
    api = await serve(**QUICK)
    holder, canceled, second, failed, deleted, overdue, third, last = await join(api, 8, queue="sync", max_attempts=1)
    await update(api, canceled, state=2, outcome="canceled")
    await update(api, failed, state=2, outcome="failed")
    await api.delete(path(deleted))
    await update(api, overdue, timeout=0)
    assert await line(api, last) == uuids([holder, second, third, last])
    await update(api, holder, timeout=0.2)
    await turn(api, second)
    await api.delete(path(second))
    await turn(api, third)
    await claim(api, lease=0.2)
    await turn(api, last)


async def test_released_job_keeps_the_entity_and_its_retry_joins_the_line_again(api):
    first, second = await join(api, 2, queue="sync")
    answer(await release(api, *await claim(api)))
    (job,) = await claim(api, limit=2)
    assert job["uuid"] == first["uuid"]
    waiting = asyncio.create_task(claim(api, wait=15))
    answer(await report(api, job, state=2, outcome="failed"))
    assert uuids(await waiting) == [second["uuid"]]
    assert answer(await api.post(f"{path(first)}/retry"), 201)["status"] == "blocked"


async def test_replace_takes_the_holders_place_and_the_line_stays(api):
    holder, *waiting = await join(api, 3)
    successor = answer(await post(api, "replace", state=1), 201)
    assert (successor["status"], (await read(api, holder))["error"]["code"]) == ("running", "replaced")
    assert await line(api, holder) == uuids([successor, *waiting])
    answer(await post(api, "replace", state=2), 201)
    assert await line(api, holder) == uuids(waiting)


async def test_full_line_refuses_one_more_but_not_a_repeat(api, monkeypatch):
    monkeypatch.setattr(lines, "MAX_WAITING", 2)
    await join(api, 2)
    (last,) = await join(api, uuid=(uuid := fresh()))
    refusal(await post(api), 409, "line_full")
    assert answer(await post(api, uuid=uuid)) == last
    await api.delete(path(last))
    await join(api)


@pytest.mark.parametrize("calls_before_death", range(10))
async def test_line_moves_wherever_the_process_that_frees_the_entity_dies(serve, store, calls_before_death):
    faulty = FaultyStore(store)
    dying, other = await serve(store=faulty, followers=False, **QUICK), await serve(**QUICK)
    holder, second, third = await join(dying, 3)
    committed = faulty.hold("swap", REQUEST, after=True)
    ending = asyncio.create_task(dying.put(path(holder), json={"state": 2}))
    await committed.reached()
    faulty.fail(skip=calls_before_death, times=None)
    committed.release()
    await ending
    await turn(other, second)
    assert (await read(other, third))["status"] == "blocked"


async def test_nobody_jumps_the_line_during_a_hand_over(serve, store):
    faulty = FaultyStore(store)
    dying, other = await serve(store=faulty, followers=False), await serve(followers=False)
    holder, second = await join(dying, 2)
    faulty.fail(table=ENTITY_LOCK, times=None)
    await update(dying, holder, state=2)
    assert refusal(await post(other, "reject"), 409, "entity_busy")["holder"] == second["uuid"]


async def test_arrival_that_stalls_while_the_line_empties_is_not_left_waiting(serve, store):
    faulty = FaultyStore(store)
    slow, other = await serve(store=faulty, followers=False), await serve(followers=False)
    (holder,) = await join(other)
    commit = faulty.hold("swap", REQUEST)
    joining = asyncio.create_task(join(slow))
    await commit.reached()
    await update(other, holder, state=2)
    rival = await create(other, **DB1)
    commit.release()
    (late,) = await joining
    assert await line(other, rival) == uuids([rival, late])


async def test_sweep_finds_a_waiter_whose_key_was_lost(serve, store):
    api = await serve(followers=False, **QUICK)
    holder, second = await join(api, 2)
    keys = [row async for row in store.walk_all(REQUEST_INDEX) if row["key_name"].startswith(",line:")]
    await store.write([Delete(REQUEST_INDEX, REQUEST_INDEX.key_of(row), system_clock()) for row in keys])
    await update(api, holder, state=2)
    assert await line(api, holder) == []
    await serve(sweep_interval=1, **QUICK)
    await turn(api, second)


async def test_exclusive_lifecycle_with_nobody_waiting_reads_the_lock_once_and_no_line(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    await update(api, await create(api, **DB1), state=2)
    await api.service.runtime.tasks.finish(5)
    assert (
        faulty.count("get", ENTITY_LOCK),
        faulty.count("swap", ENTITY_LOCK),
        faulty.count("scan", REQUEST_INDEX),
    ) == (1, 2, 0)


async def test_schedule_keeps_at_most_one_run_waiting(serve):
    api = await serve(**QUICK)
    trigger = {"schedule": "* * * * * *", "on_conflict": "wait", "request": DB1 | {"queue": "sync"}}
    first_version = answer(await api.put("/v1/triggers/t", json=trigger), 201)["version"]

    async def three_ticks_have_passed():
        return answer(await api.get("/v1/triggers/t"))["version"] >= first_version + 3

    await eventually(three_ticks_have_passed, every=0.2)
    assert [run["status"] for run in await listing(api, "/v1/triggers/t/requests")] == ["blocked", "waiting"]
    assert answer(await api.post("/v1/triggers/t/run"), 201)["status"] == "blocked"
