"""The stored record of connections and subscriptions."""

from activity_service.live import presence, tables
from tests.live.clients import Events, Socket
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import answer, listing, refusal
from tests.web.marks import on_one_store


async def subscriptions(api, **parameters):
    return await listing(api, "/v1/subscriptions", parameters)


async def test_any_instance_tells_who_is_connected_and_to_what(serve):
    here, there = await serve(), await serve()
    first = await Events.open(here, "query:a=1&b=2", user="ann")
    second = await Socket.open(there, "query:b=2&a=1", "value:x", user="ann")
    await second.ask(op="set", name="y", value=0)
    connections = await listing(there, "/v1/connections", {"user": "ann", "limit": 1})
    assert [(each["id"], each["transport"]) for each in connections] == [(second.id, "socket"), (first.id, "events")]
    assert answer(await there.get(f"/v1/connections/{first.id}")) == connections[1]
    found = await subscriptions(here, topic="query:b=2&a=1", limit=1)
    assert [(each["connection"], each["topic"], each["status"]) for each in found] == [
        (second.id, "query:b=2&a=1", "subscribed"),
        (first.id, "query:a=1&b=2", "subscribed"),
    ]
    assert await subscriptions(here, topic="query:a=1&b=2", connection=first.id) == found[1:]
    assert [each["topic"] for each in await subscriptions(here, connection=second.id)] == ["value:x", "query:b=2&a=1"]


async def test_ended_subscription_stays_with_its_time_and_reason_until_it_expires(serve):
    clock = ShiftedClock()
    api, later = await serve(connection_ttl=100), await serve(clock=clock, connection_ttl=100, followers=False)
    socket = await Socket.open(api, "value:a", "value:b")
    await socket.ask(op="unsubscribe", topic="value:a")
    (ended,) = await subscriptions(later, connection=socket.id, status="unsubscribed")
    assert (ended["topic"], ended["reason"]) == ("value:a", "unsubscribed")
    assert ended["subscribed_at"] < ended["unsubscribed_at"] < ended["expires"]
    await socket.close()
    (dropped,) = await eventually(lambda: subscriptions(later, topic="value:b", status="unsubscribed"))
    assert dropped["reason"] == "disconnected"
    clock.advance(110)
    assert await subscriptions(later, connection=socket.id) == []
    refusal(await later.get(f"/v1/connections/{socket.id}"), 404)


async def test_ttl_ends_a_subscription_or_a_connection_and_its_record(api):
    socket, events = await Socket.open(api), await Events.open(api, "value:b", ttl=1)
    await socket.send(op="subscribe", topic="value:a", ttl=1)
    await socket.snapshot()
    await socket.expect("unsubscribed", topic="value:a", reason="expired")
    assert (await events.until("closed"))[-1]["reason"] == "expired"

    async def gone():
        left = await subscriptions(api, topic="value:a") + await subscriptions(api, topic="value:b")
        return not left and (await api.get(f"/v1/connections/{events.id}")).status == 404

    await eventually(gone)
    assert answer(await api.get(f"/v1/connections/{socket.id}"))["status"] == "connected"


async def test_subscriptions_of_a_dead_instance_stop_counting_within_a_minute(spawn, serve):
    clock = ShiftedClock()
    dying, api = await spawn(), await serve(clock=clock, followers=False)
    events = await Events.open(dying, "value:a")
    await dying.kill()
    assert len(await subscriptions(api, topic="value:a", status="subscribed")) == 1
    clock.advance(50)
    assert await subscriptions(api, topic="value:a", status="subscribed") == []
    assert [each["reason"] for each in await subscriptions(api, topic="value:a")] == ["instance_lost"]
    assert answer(await api.get(f"/v1/connections/{events.id}"))["status"] == "disconnected"


async def test_living_instance_keeps_its_records_and_writes_an_end_that_failed(serve, store, monkeypatch):
    monkeypatch.setattr(presence, "_BEAT", 0.1)
    clock, faulty = ShiftedClock(), FaultyStore(store)
    api = await serve(faulty, clock=clock, followers=False)
    socket = await Socket.open(api, "value:a")
    await socket.snapshot()
    rewritten = faulty.hold("write", tables.SUBSCRIPTION_BY_TOPIC, after=True)
    clock.advance(4000)
    await rewritten.reached()
    rewritten.release()
    assert len(await subscriptions(api, topic="value:a", status="subscribed")) == 1
    failure = faulty.fail("write", tables.SUBSCRIPTION_BY_TOPIC)
    await socket.ask(op="unsubscribe", topic="value:a")
    await eventually(lambda: subscriptions(api, topic="value:a", status="unsubscribed"))
    assert failure.calls


@on_one_store
async def test_listing_needs_something_to_list_by(api):
    refusal(await api.get("/v1/subscriptions"), naming="topic")
    refusal(await api.get("/v1/connections"), naming="user")
    refusal(await api.get("/v1/subscriptions?topic=value:a&status=gone"), naming="status")
