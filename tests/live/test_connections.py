"""Frames, limits, slow readers and shutdown."""

import asyncio

import pytest

from activity_service.jsontext import MAX_BYTES
from activity_service.live import outbox, streams
from activity_service.live.connections import MAX_TOPICS
from activity_service.live.outbox import Outbox
from activity_service.memory.budgets import MIB, Budgets
from activity_service.runtime import Ending
from tests.live.clients import Events, Socket
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, indexed, refusal
from tests.web.marks import on_one_store

BAD_TOPICS = [
    ("weather", "request:"),
    ("request:17", "uuid"),
    ("value:", "name"),
    ("query:state=9", "state"),
    ("query:limit=5", "limit"),
    ("query:b=1", "a,b"),
    ("query:a=%FF", "UTF-8"),
    ("value:" + "x" * 5000, "4,096"),
]
BAD_FRAMES = [
    ("{", "JSON"),
    ("[]", "object"),
    ("{}", "op"),
    ('{"op": ["set"]}', "op"),
    ('{"op": "publish"}', "subscribe"),
    ('{"op": "subscribe"}', "topic"),
    ('{"op": "subscribe", "topic": 7}', "topic"),
    ('{"op": "subscribe", "topic": "value:a", "tll": 1}', "ttl"),
    ('{"op": "unsubscribe", "topic": "value:never"}', "no subscription"),
    ('{"op": "set", "name": "a"}', "value"),
    ('{"op": "set", "name": "a", "value": NaN}', "NaN"),
    ('{"op": "set", "name": "a", "value": "' + "x" * MAX_BYTES + '"}', "limit"),
]


async def test_bad_topic_or_frame_is_told_why_and_the_socket_stays_usable(api):
    await indexed(api, "a,b", a=1, b=1)
    socket = await Socket.open(api)
    for topic, naming in BAD_TOPICS:
        refusal(await api.get("/v1/events", params=[("topic", "value:fine"), ("topic", topic)]), naming=naming)
        await socket.send(op="subscribe", topic=topic)
        assert naming in (await socket.expect("error", topic=topic))["detail"]
    for frame, naming in BAD_FRAMES:
        await socket.socket.send_str(frame)
        assert naming in (await socket.expect("error"))["detail"]
    await socket.socket.send_bytes('{"op": "set", "name": "a", "value": 1, "id": 5}'.encode("utf-16"))
    assert await socket.next() == {"type": "ok", "id": 5, "name": "a", "version": 1}


@on_one_store
async def test_stream_routes_say_what_they_lack(api):
    refusal(await api.get("/v1/events"), naming="topic")
    refusal(await api.get("/v1/socket"), naming="Upgrade")


@on_one_store
async def test_one_connection_carries_several_topics_and_can_drop_one(api):
    socket = await Socket.open(api, "value:a", "value:b")
    assert {(await socket.next())["topic"] for _ in "ab"} == {"value:a", "value:b"}
    assert (await socket.ask(op="unsubscribe", topic="value:a"))["type"] == "ok"
    for name in "ab":
        await api.put(f"/v1/values/{name}", json={"value": 1})
    await socket.expect("changed", name="b")
    await socket.send(op="subscribe", topic="value:b")
    assert len(await socket.snapshot()) == 1
    for name in "bb":
        version = answer(await api.put(f"/v1/values/{name}", json={"value": 2}))["version"]
        await socket.expect("changed", version=version)


@on_one_store
async def test_topics_and_connections_past_their_limits_are_refused(serve):
    api = await serve(max_connections=1)
    topics = [f"value:{number}" for number in range(MAX_TOPICS + 1)]
    refusal(await api.get("/v1/events", params=[("topic", topic) for topic in topics]), code="limit_exceeded")
    socket = await Socket.open(api, *topics[:-1])
    assert (await socket.ask(op="subscribe", topic=topics[-1]))["code"] == "limit_exceeded"
    refusal(await api.get("/v1/events?topic=value:a"), 503, "overloaded")
    await create(api)


async def test_changes_that_wait_are_merged_into_the_latest():
    box = Outbox(Ending(), Budgets(256 * MIB))
    for number in range(100_000):
        box.put((b"%d" % number,), about=number % 2)
    assert await box.take() == [b"99998", b"99999"]


@on_one_store
@pytest.mark.parametrize(
    "limit", [(outbox, "MAX_BYTES", 2 * MAX_BYTES), (streams, "_STALL", 0.3)], ids=["size", "time"]
)
async def test_reader_that_stops_reading_is_dropped_and_holds_up_nobody(api, limit, monkeypatch):
    monkeypatch.setattr(*limit)
    reader, writer = await asyncio.open_connection(*api.url.removeprefix("http://").split(":"))
    writer.write(b"GET /v1/events?topic=query: HTTP/1.1\r\nHost: localhost\r\n\r\n")
    await reader.readuntil(b"synced")
    healthy = await Events.open(api, "query:")
    await healthy.snapshot()
    for _ in range(24):
        await create(api, body="x" * (MAX_BYTES // 2))
        await healthy.expect("changed")

    async def reasons():
        items = answer(await api.get("/v1/subscriptions?topic=query:&status=unsubscribed"))["items"]
        return [item["reason"] for item in items]

    assert await eventually(reasons) == ["slow_reader"]
    writer.close()


async def test_sigterm_closes_streams_cleanly_and_marks_them_ended(spawn, api):
    stopping = await spawn()
    events, socket = await Events.open(stopping, "value:a"), await Socket.open(stopping, "value:a")
    await events.snapshot(), await socket.snapshot()
    stopped = asyncio.create_task(stopping.stop())
    await events.expect("closed", reason="shutdown")
    assert await events.response.read() == b"\n"
    await socket.expect("closed", reason="shutdown", code=1001)
    assert await stopped == 0
    items = answer(await api.get("/v1/subscriptions?topic=value:a"))["items"]
    assert [item["reason"] for item in items] == ["shutdown", "shutdown"]
    assert "error" not in stopping.log
