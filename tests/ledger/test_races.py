import asyncio

from activity_service.store import Delete, Put
from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from tests.support.faults import FaultyStore
from tests.tracking.calls import create, find, indexed, listing, path, read, refusal, update


def changes_key(kind, state):
    def chosen(call):
        return any(
            isinstance(each, kind) and each.table is REQUEST_INDEX and each.key[1] == state for each in call.mutations
        )

    return chosen


async def test_late_index_write_does_not_list_finished_work_as_running(serve, store):
    faulty = FaultyStore(store)
    slow, api = await serve(store=faulty, followers=False), await serve(followers=False)
    record = await indexed(api, "a,state", a=1)
    hold = faulty.hold("write", when=changes_key(Put, 1))
    late = asyncio.create_task(slow.put(path(record), json={"state": 1}))
    await hold.reached()
    await update(api, record, state=2)
    hold.release()
    refusal(await late, 409, "already_complete")
    assert await find(api, {"a": 1, "in_flight": "true"}) == await find(api, {"in_flight": "true"}) == []
    assert await find(api, {"a": 1}) == [record["uuid"]]


async def test_old_key_that_could_not_be_removed_fails_no_call_and_finds_nothing(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    record = await indexed(api, "a", a=1)
    failure = faulty.fail("write", when=changes_key(Delete, 0), times=None)
    await update(api, record, state=2, data={"a": 2})
    await failure.reached()
    assert await find(api, {"a": 1}) == await find(api, {"in_flight": "true"}) == []
    assert await find(api) == [record["uuid"]]


async def test_fifty_parallel_updates_through_two_processes_all_count(spawn):
    apis = await asyncio.gather(spawn(), spawn())
    record = await create(apis[0])
    updates = await asyncio.gather(*(update(apis[n % 2], record, data={f"p{n}": n}) for n in range(50)))
    assert {f"p{n}": n for n in range(50)}.items() <= (await read(apis[1], record))["data"].items()
    assert sorted(each["version"] - record["version"] for each in updates) == list(range(1, 51))


async def test_write_that_times_out_makes_one_version_whether_or_not_it_applied(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    for applied in (True, False):
        faulty.unknown(REQUEST, applied=applied)
        record = await create(api, exclusive="a", data={"a": applied})
        failure = faulty.unknown(REQUEST, applied=applied)
        assert (await update(api, record, progress=1))["version"] == record["version"] + 1
        assert failure.calls
        assert [each["progress"] for each in await listing(api, path(record) + "/history")] == [None, 1]


async def test_each_instance_sees_at_once_what_another_acknowledged(serve):
    one, other = await serve(), await serve()
    assert await find(other, {"a": 1}) == []
    record = await indexed(one, "a", a=1)
    assert await find(other, {"a": 1}) == [record["uuid"]]
    done = await update(other, record, state=2)
    assert await find(one, {"a": 1, "state": 2}) == [record["uuid"]]
    assert (await read(one, record))["version"] == done["version"]
    await one.delete(path(record))
    refusal(await other.put(path(record), json={"state": 2}), 404)


async def test_if_match_is_judged_by_the_version_that_another_instance_wrote(serve):
    one, other = await serve(), await serve()
    record = await create(one)
    latest = await update(other, record, progress=1)
    assert (await one.put(path(record), json={}, headers={"If-Match": f'"{latest["version"]}"'})).status == 200
    refusal(await other.put(path(record), json={}, headers={"If-Match": f'"{latest["version"]}"'}), 412)


async def test_request_that_changes_state_in_the_middle_of_a_query_is_found(serve, store):
    faulty = FaultyStore(store)
    reader, writer = await serve(store=faulty, followers=False), await serve(followers=False)
    for value, (begin, end, after) in enumerate(
        [(0, 1, False), (0, 2, False), (1, 2, False), (0, 2, True), (1, 2, True)]
    ):
        # A day of its own, so that the reader can't have heard of its partition.
        data = {"indices": ["a,state"], "a": value}
        record = await create(writer, state=begin, created=f"2026-03-0{value + 1}T00:00:00Z", data=data)
        hold = faulty.hold("scan", REQUEST_INDEX, after=after)
        query = asyncio.create_task(find(reader, {"a": value}))
        await hold.reached()
        await update(writer, record, state=end)
        hold.release()
        assert await query == [record["uuid"]], (begin, end, after)


async def test_request_made_again_during_a_query_is_not_listed_in_its_old_place(serve, store):
    faulty = FaultyStore(store)
    reader, writer = await serve(store=faulty, followers=False), await serve()
    again, newer = await create(writer), await create(writer)
    held = faulty.hold("get_many", REQUEST)
    listing = asyncio.create_task(find(reader))
    await held.reached()
    await writer.delete(path(again))
    await create(writer, uuid=again["uuid"])
    held.release()
    assert await listing == [newer["uuid"]]
