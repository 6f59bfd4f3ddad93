"""Who is in a group, and when it ends."""

import asyncio

import pytest

from activity_service.groups import tally
from activity_service.groups.tables import CHORE, MEMBER, TALLY
from activity_service.times import DAY, SECOND
from activity_service.tracking.tables import REQUEST
from tests.groups.calls import add, counted, counts, ended, members, seal, start
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, find, fresh, listing, path, refusal, update, uuids
from tests.tracking.entities.test_lines import QUICK

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)

FAILURE = {"state": 2, "error": {"code": "io"}}


@pytest.mark.parametrize(("tolerate", "verdict"), [(2, ("failed", "members_failed")), (3, ("succeeded", None))])
async def test_group_counts_each_member_once_and_ends_when_it_is_sealed_and_all_have(serve, tolerate, verdict):
    clock = ShiftedClock()
    one, other = [await serve(clock=clock, followers=False) for _ in range(2)]
    group = await start(one, tolerate=tolerate)
    expiring, failing, canceled, deleted, last = await add(one, group, 3, ttl=1) + await add(other, group, 2)
    await add(other, group, state=2)
    for _ in range(2):
        await update(other, expiring, state=2, ttl=1)
    await update(one, failing, **FAILURE, ttl=0)
    await update(one, canceled, state=2, outcome="canceled")
    await other.delete(path(deleted))
    clock.advance(5)
    shown = await counted(one, group, 6, 1, 2, 1, 2)
    assert (shown["status"], shown["progress"]) == ("running", 83.3)
    assert uuids(await members(one, group, in_flight="true", limit=1)) == [last["uuid"]]
    assert uuids(await members(one, group, outcome="failed")) == [failing["uuid"]]
    assert len(await members(one, group, limit=1)) == 3
    brief = await members(one, group, brief="true", limit=2)
    assert [each["outcome"] for each in brief] == ["succeeded", "failed", "canceled", "canceled", None, "succeeded"]
    assert await members(one, group, brief="true", in_flight="true") == [{"uuid": last["uuid"], "outcome": None}]

    assert (await seal(other, group))["status"] == "running"
    await update(one, last, state=2)
    assert await ended(other, group) == (*verdict, (6, 0, 3, 1, 2))
    assert (await seal(one, group))["progress"] == 100


@on_one_store
async def test_only_an_open_group_takes_members_but_a_repeat_is_always_answered(api):
    group, canceled, plain = await start(api), await start(api), await create(api)
    sent = {"uuid": fresh(), "parent": group["uuid"]}
    answer(await api.post(REQUESTS, json=sent), 201)
    await seal(api, group)
    await update(api, canceled, state=2, outcome="canceled")
    for parent, naming in (
        (group, "sealed"),
        (canceled, "complete"),
        (plain, "no group"),
        ({"uuid": fresh()}, "no group"),
    ):
        refusal(await api.post(REQUESTS, json={"parent": parent["uuid"]}), 409, "group_closed", naming)
    answer(await api.post(REQUESTS, json=sent))
    await api.delete(path(group))
    answer(await api.post(REQUESTS, json=sent))
    reused = await create(api, uuid=group["uuid"], group={"sealed": True})
    assert await ended(api, reused) == ("succeeded", None, (0, 0, 0, 0, 0))


@on_one_store
async def test_what_a_group_cannot_be_or_do_is_refused(api):
    for fields, naming in (
        ({"queue": "q"}, "queue"),
        ({"parent": fresh()}, "parent"),
        ({"exclusive": "a", "data": {"a": 1}}, "exclusive"),
        ({"group": {"max_running": 1001}}, "1,000"),
        ({"group": {"source": "x"}}, "source"),
    ):
        refusal(await api.post(REQUESTS, json={"group": {}} | fields), naming=naming)
    refusal(await api.post(REQUESTS, json={"group": {}, "state": 2}), 409, "group_in_flight")
    group, plain = await start(api, stop_after=2), await create(api)
    (member,) = await add(api, group)
    refusal(await api.put(path(group), json={"state": 2}), 409, "group_in_flight")
    for record, change in (
        (group, {"group": {"stop_after": 3}}),
        (group, {"group": {"max_running": 3}}),
        (plain, {"group": {}}),
        (plain, {"parent": group["uuid"]}),
        (member, {"parent": None}),
    ):
        refusal(await api.put(path(record), json=change), 400, "immutable_field")
    refusal(await api.get(f"{path(plain)}/members"), naming="no group")
    shown = await counted(api, group, 1, 1, 0, 0, 0)
    shown["group"]["members"]["failed"], shown["progress"] = 7, 99
    assert [(after := await update(api, group, **shown))["progress"], counts(after)] == [0, (1, 1, 0, 0, 0)]


@pytest.mark.parametrize("hangs", ["write", "swap"], ids=["before it reads the group", "after"])
async def test_member_that_races_with_the_seal_is_refused_or_counted(serve, store, hangs):
    faulty = FaultyStore(store)
    slow, api = await serve(faulty, followers=False), await serve(followers=False)
    group = await start(api)
    hold = faulty.hold(hangs, MEMBER if hangs == "write" else REQUEST)
    joining = asyncio.create_task(slow.post(REQUESTS, json={"parent": group["uuid"]}))
    await hold.reached()
    await seal(api, group)
    assert await ended(api, group) == ("succeeded", None, (0, 0, 0, 0, 0))
    hold.release()
    refusal(await joining, 409, "group_closed")
    assert await find(api) == [group["uuid"]]


async def test_members_of_a_process_that_died_are_listed_at_once_and_counted_from_the_journal(serve, store):
    faulty, clock = FaultyStore(store), ShiftedClock()
    faulty.fail("write", MEMBER, times=None, when=lambda call: any("status" in put.values for put in call.mutations))
    dying, api = [await serve(each, clock=clock, followers=False, **QUICK) for each in (faulty, store)]
    group = await start(api)
    failed, gone, running = await add(dying, group, 3)
    for member in (failed, gone):
        await update(dying, member, **FAILURE)
    await dying.delete(path(gone))
    assert uuids(await members(api, group, outcome="failed")) == [failed["uuid"]]
    await seal(api, group)
    await update(api, running, state=2)
    await serve(clock=clock, **QUICK)
    assert await ended(api, group) == ("failed", "members_failed", (3, 0, 1, 2, 0))


async def test_lists_can_leave_members_out(api):
    data = {"indices": ["job"], "job": "patch"}
    group = await create(api, group={}, data=data)
    (member,), plain = await add(api, group, data=data, **FAILURE), await create(api, data=data, **FAILURE)
    for query, found in (
        ({}, [plain, member, group]),
        ({"job": "patch"}, [plain, member, group]),
        ({"outcome": "failed"}, [plain, member]),
    ):
        assert await find(api, query | {"limit": 1}) == uuids(found)
        assert await find(api, query | {",members": "false"}) == uuids(each for each in found if each is not member)
    assert await listing(api, "/v1/indices") == ["job", "state"]


@on_one_store
async def test_sweep_ends_a_group_whose_journal_was_lost_and_removes_the_roll_of_one_that_is_gone(
    serve, store, monkeypatch
):
    monkeypatch.setattr(tally, "_news_in", lambda _: {})
    api = await serve(sweep_interval=1, **QUICK)
    group = await start(api)
    await add(api, group, 2, **FAILURE)
    await seal(api, group)
    assert await ended(api, group) == ("failed", "members_failed", (2, 0, 0, 2, 0))
    await api.delete(path(group))

    async def nothing_is_left():
        return not [row for table in (MEMBER, TALLY, CHORE) async for row in store.walk_all(table)]

    await eventually(nothing_is_left, 30, 0.2)


def test_buckets_cover_all_times_once_and_stay_few():
    group, start, count = f"uuid:{DAY}", DAY - 2 * SECOND, 0
    while start < 31 * DAY:
        first, end = tally.bucket_of(group, start)
        assert first == start and tally.bucket_of(group, end - 1) == (first, end)
        start, count = end, count + 1
    assert count < 2000
