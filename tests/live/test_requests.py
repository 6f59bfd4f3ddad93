"""`request:` and `query:` topics, and `?wait`."""

import asyncio
import random

from activity_service.followers.tables import MEMBER
from activity_service.journal.tables import JOURNAL
from activity_service.live import mirror
from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from tests.live.clients import Events, Socket
from tests.support.faults import FaultyStore
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, fresh, indexed, path, refusal, update, uuids
from tests.web.marks import on_one_store

QUICK = {"settle_time": 0.6, "clock_skew": 0.1}


async def test_request_is_followed_from_before_it_exists_until_it_is_deleted(serve, subscribe):
    here, there, uuid = await serve(), await serve(), fresh()
    topic = f"request:{uuid.upper()}"
    watcher = await subscribe(here, topic)
    assert await watcher.next() == {"topic": topic, "type": "synced", "item": None}
    record = await create(there, uuid=uuid)
    assert await watcher.next() == {"topic": topic, "type": "changed", "item": record}
    await update(here, record, state=1)
    await watcher.expect("changed", version=2, state=1)
    await there.delete(path(record))
    assert await watcher.expect("removed") == {"uuid": uuid, "version": 3}


async def test_requests_enter_a_live_list_change_in_it_and_leave_it(serve, subscribe):
    here, there = await serve(), await serve()
    standing, other = await indexed(here, "host", host="db1"), await indexed(here, "host", host="db2")
    watcher = await subscribe(here, "query:host=db1&in_flight=true")
    assert await watcher.snapshot() == [standing]
    await update(there, other, progress=5)
    await update(there, standing, progress=10)
    await watcher.expect("changed", uuid=standing["uuid"], progress=10)
    await update(there, other, data={"host": "db1"})
    await watcher.expect("changed", uuid=other["uuid"], version=3)
    await update(there, other, data={"host": "db3"})
    await watcher.expect("removed", uuid=other["uuid"], version=4)
    await update(there, standing, state=2, result=7)
    await watcher.expect("removed", uuid=standing["uuid"], outcome="succeeded", result=7)


async def test_live_list_may_be_opened_before_its_index_exists_and_may_have_bounds(serve):
    here, there = await serve(), await serve()
    watcher = await Events.open(here, "query:size[gte]=10")
    assert await watcher.snapshot() == []
    await indexed(there, "size", size=9)
    large = await indexed(there, "size", size=100)
    await watcher.expect("changed", uuid=large["uuid"])


async def test_client_that_reconnects_gets_a_fresh_snapshot(api, subscribe):
    record = await create(api)
    first = await subscribe(api, "query:")
    assert await first.snapshot() == [record]
    await first.close()
    record = await update(api, record, state=1)
    assert await (await subscribe(api, "query:")).snapshot() == [record]


async def test_expiry_and_a_deadline_are_events_though_no_client_wrote(api):
    record = await create(api, ttl=3)
    watcher = await Events.open(api, f"request:{record['uuid']}")
    await watcher.snapshot()
    await update(api, record, timeout=0.2)
    *_, failed, removed = await watcher.until("removed")
    assert failed["item"]["error"]["code"] == "deadline_exceeded"
    assert removed["item"] == {"uuid": record["uuid"], "version": 3}


async def test_final_state_arrives_when_subscribing_races_with_completion(serve):
    instances, luck = [await serve(), await serve()], random.Random(1)

    async def race(socket, writer):
        record = await create(writer)

        async def after_a_moment(call):
            await asyncio.sleep(luck.uniform(0, 0.02))
            await call

        topic = f"request:{record['uuid']}"
        completing, subscribing = update(writer, record, state=2), socket.send(op="subscribe", topic=topic)
        await asyncio.gather(after_a_moment(completing), after_a_moment(subscribing))
        events = await socket.until(lambda event: event["topic"] == topic and (event["item"] or {}).get("state") == 2)
        return [event["item"]["version"] for event in events if event["topic"] == topic and event["item"]]

    async def client(number):
        socket = await Socket.open(instances[0])
        return [await race(socket, instances[number % 2]) for _ in range(20)]

    seen = [versions for each in await asyncio.gather(*map(client, range(10))) for versions in each]
    assert len(seen) == 200
    assert all(versions in ([2], [1, 2]) for versions in seen)


async def test_change_during_a_slow_snapshot_follows_it(serve, store):
    faulty = FaultyStore(store)
    here, there = await serve(faulty, followers=False), await serve()
    leaving, staying = await create(there), await create(there)
    witness = await Events.open(here, f"request:{leaving['uuid']}")
    await witness.snapshot()
    read = faulty.hold("get_many", REQUEST, after=True, when=lambda call: len(call.keys) == 2)
    watcher = await Events.open(here, "query:in_flight=true")
    await read.reached()
    await update(there, leaving, state=2)
    await witness.expect("changed", state=2)
    read.release()
    assert uuids(await watcher.snapshot()) == uuids([staying, leaving])
    await watcher.expect("removed", uuid=leaving["uuid"], version=2)


async def test_entry_that_lands_behind_the_fast_cursor_is_caught_by_the_slow_one(serve, store):
    writing, reading = FaultyStore(store), FaultyStore(store)
    here, there = await serve(reading, settle_time=2, clock_skew=0), await serve(writing, settle_time=2, clock_skew=0)
    record = await create(there)
    watcher = await Events.open(here, f"request:{record['uuid']}")
    await watcher.snapshot()
    late = writing.hold("write", JOURNAL, when=lambda call: "kind" in call.mutations[0].values)
    updating = asyncio.create_task(update(there, record, progress=1))
    stamp = (await late.reached()).mutations[0].stamp
    await eventually(lambda: reading.count("scan", JOURNAL, when=lambda call: call.start and call.start.key[0] > stamp))
    late.release()
    await updating
    await watcher.expect("changed", progress=1)


async def test_write_whose_instance_is_lost_right_after_its_commit_still_arrives(serve, store):
    faulty = FaultyStore(store)
    here, there = await serve(followers=False, **QUICK), await serve(faulty, followers=False, **QUICK)
    record = await create(there)
    watcher = await Events.open(here, "query:in_flight=true")
    await watcher.snapshot()
    faulty.hold("swap", REQUEST, after=True)
    stuck = asyncio.create_task(there.put(path(record), json={"state": 2}))
    await watcher.expect("removed", state=2)
    faulty.heal()
    answer(await stuck)


async def test_watchers_outlast_a_store_that_is_away(serve, store):
    faulty = FaultyStore(store)
    here, there = await serve(faulty, **QUICK), await serve(**QUICK)
    record = await create(there)
    away = faulty.fail("scan", times=None)
    watcher = await Events.open(here, f"request:{record['uuid']}")
    await watcher.snapshot()
    await update(there, record, state=2)
    await away.reached(len(away.calls) + 10)
    faulty.heal()
    await watcher.expect("changed", state=2)


async def test_write_that_timed_out_but_applied_is_one_event(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty)
    record = await create(api)
    watcher = await Events.open(api, f"request:{record['uuid']}")
    await watcher.snapshot()
    faulty.unknown(REQUEST, applied=True)
    await update(api, record, state=1)
    await watcher.expect("changed", version=2)
    await update(api, record, state=2)
    await watcher.expect("changed", version=3)


@on_one_store
async def test_journal_is_not_read_until_someone_watches_and_others_rows_never_are(serve, store):
    faulty = FaultyStore(store)
    here, there = await serve(faulty, followers=False), await serve()
    faulty.calls.clear()
    await indexed(there, "host", host="db2")
    assert faulty.count() == faulty.count("write", MEMBER)
    watcher = await Events.open(here, "query:host=db1")
    await watcher.snapshot()
    other, wanted = await indexed(there, "host", host="db2"), await indexed(there, "host", host="db1")
    await watcher.expect("changed", uuid=wanted["uuid"])
    assert not faulty.count("get_many", REQUEST, when=lambda call: other["uuid"] in call.keys)


@on_one_store
async def test_list_that_grows_past_the_limit_ends_with_an_error(api, monkeypatch):
    monkeypatch.setattr(mirror, "MAX_MEMBERS", 1)
    await create(api)
    socket = await Socket.open(api, "query:")
    await socket.snapshot()
    await create(api)
    await socket.expect("error", code="limit_exceeded", topic="query:")
    await socket.expect("unsubscribed", reason="limit_exceeded")


async def test_wait_holds_the_reply_until_another_instance_completes_the_request(serve, store):
    faulty = FaultyStore(store)
    here, there = await serve(faulty, max_calls=1), await serve()
    record = await create(there)
    waiting = asyncio.create_task(here.get(path(record), params={"wait": 60}))
    await eventually(lambda: faulty.count("get", REQUEST))
    await update(here, record, state=1)  # The wait takes no place among the calls.
    assert not waiting.done()
    complete = await update(there, record, state=2)
    assert answer(await waiting) == complete == answer(await here.get(path(record), params={"wait": 60}))
    assert faulty.count("scan", REQUEST_INDEX, when=lambda call: call.partitions[0] == "state") == 0


async def test_wait_ends_with_its_time_a_deadline_a_deletion_or_the_instance(serve):
    api = await serve(followers=False)
    record, doomed, overdue = await create(api), await create(api), await create(api, timeout=0.4)
    kept, deleted, failed = (
        asyncio.create_task(api.get(f"{path(each)}?wait=60")) for each in (record, doomed, overdue)
    )
    assert answer(await api.get(f"{path(record)}?wait=0.2")) == record
    assert answer(await failed)["outcome"] == "failed"
    await api.delete(path(doomed))
    refusal(await deleted, 404)
    refusal(await api.get(f"{path(record)}?wait=301"), naming="wait")
    await api.stop()
    assert answer(await kept) == record
