"""User tokens and origins."""

import re

import aiohttp
import jwt
import pytest

from tests.live.clients import SECRET, Events, Socket, token
from tests.tracking.calls import answer, fresh, refusal
from tests.web.marks import on_one_store

APP = "https://app.example"
KEYS = "write:w,read:r,admin:a"


@pytest.fixture
async def api(serve):
    return await serve(api_keys=KEYS, token_secret=SECRET, allowed_origins=f"{APP}:443/")


async def test_token_reads_and_sets_what_it_was_granted_and_is_counted_to_its_user(api):
    ann = token(topics=["value:room.*"], set=["value:room.ann"])
    answer(await api.put("/v1/values/room.ann", json={"value": 1}, key=ann), 201)
    answer(await api.get("/v1/values/room.ann", key=ann))
    refusal(await api.put("/v1/values/room.bob", json={"value": 1}, key=ann), 403, "not_granted")
    refusal(await api.get("/v1/values/roomy", key=ann), 403, "not_granted")
    refusal(await api.get("/v1/events?topic=value:other", key=ann), 403, "not_granted")
    socket = await Socket.open(api, "value:room.ann", key=ann, user="someone else")
    assert len(await socket.snapshot()) == 1
    assert (await socket.ask(op="set", name="room.ann", value=2))["type"] == "ok"
    assert (await socket.ask(op="set", name="room.bob", value=2))["code"] == "not_granted"
    assert (await socket.ask(op="subscribe", topic="query:"))["code"] == "not_granted"
    assert answer(await api.get(f"/v1/connections/{socket.id}", key="r"))["user"] == "ann"


@on_one_store
@pytest.mark.parametrize("api_keys", [KEYS, ""], ids=["with keys", "open"])
async def test_token_without_grants_reaches_no_route(serve, api_keys):
    api = await serve(api_keys=api_keys, token_secret=SECRET)
    tried = 0
    for route, operations in answer(await api.get("/openapi.json"))["paths"].items():
        for method, operation in operations.items():
            if operation["security"] and not operation.get("x-stream"):
                body = {"value": 1} if "values" in route else {"site": "s"}
                body = {"user": "bob", "type": "a"} if "activities" in route else body
                reply = await api.request(method, re.sub(r"{\w+}", fresh(), route), json=body, key=token())
                refusal(reply, 403, "not_granted")
                tried += 1
    assert tried > 15


@on_one_store
@pytest.mark.parametrize(
    ("grant", "asked", "allowed"),
    [
        ("owner=ann", "owner=%61nn", True),
        ("owner=ann&team=a", "team=a&data.owner=ann&in_flight=true&kind=x", True),
        ("owner=ann&owner=bob", "owner=bob", True),
        ("size[gte]=5", "size[gte]=5&size[lt]=9", True),
        ("*", "state=1", True),
        ("owner=ann", "", False),
        ("owner=ann", "owner=ann&owner=bob", False),
        ("owner=ann", "owner[gte]=ann", False),
        ("owner=ann", "owner=anna", False),
        ("owner=an*", "owner=ann", False),
        ("owner=ann&in_flight=true", "owner=ann", False),
        ("size[gte]=5", "size[gte]=4", False),
        ("created_after=2026-01-01T00:00Z", "created_after=2025-01-01T00:00Z", False),
        ("state=9", "", False),
    ],
)
async def test_query_grant_may_only_be_narrowed(api, grant, asked, allowed):
    key = token(topics=[f"query:{grant}"])
    assert (await api.get(f"/v1/requests?{asked}", key=key)).status == (200 if allowed else 403)
    socket = await Socket.open(api, key=key)
    assert (await socket.ask(op="subscribe", topic=f"query:{asked}"))["type"] == ("ok" if allowed else "error")


async def test_request_that_leaves_a_tokens_list_shows_nothing_beyond_the_grant(api):
    watcher = await Events.open(api, "query:owner=ann&in_flight=true", key=token(topics=["query:owner=ann"]))
    await watcher.snapshot()
    for change, shown in (({"data": {"owner": "bob"}}, False), ({"state": 2}, True)):
        body = {"uuid": fresh(), "data": {"indices": ["owner"], "owner": "ann"}}
        await api.post("/v1/requests", json=body, key="w")
        await watcher.expect("changed")
        record = answer(await api.put(f"/v1/requests/{body['uuid']}", json=change, key="w"))
        del record["created_by"], record["ended_by"]
        assert await watcher.expect("removed") == (record if shown else {"uuid": body["uuid"], "version": 2})


@on_one_store
async def test_streams_and_waits_end_when_the_token_expires(api):
    uuid = answer(await api.post("/v1/requests", json={}, key="w"), 201)["uuid"]
    key = token(seconds=2, topics=[f"request:{uuid.upper()}"])
    watchers = [await kind.open(api, f"request:{uuid}", key=key) for kind in (Events, Socket)]
    assert answer(await api.get(f"/v1/requests/{uuid}?wait=60", key=key))["state"] == 0
    for watcher in watchers:
        assert (await watcher.until("closed"))[-1]["reason"] == "token_expired"


@on_one_store
async def test_bad_token_is_refused(api):
    refusal(await api.get("/v1/values/a", key=token(seconds=-1)), 401, "token_expired")
    for bad in (
        token(secret="another secret, which is also long enough"),
        token(topics=[7]),
        token(user=""),
        jwt.encode({"sub": "ann", "topics": ["*"]}, SECRET),
        jwt.encode({"sub": "ann", "exp": 2**40, "topics": ["*"]}, None, "none"),
    ):
        refusal(await api.get("/v1/values/a", key=bad), 401, "invalid_token")


@on_one_store
async def test_only_a_token_and_only_on_a_stream_may_come_in_the_url_or_a_cookie(api):
    key = token(topics=["*"])
    refusal(await api.get("/v1/events?topic=value:a&access_token=r"), 401)
    refusal(await api.get("/v1/values/a", headers={"Cookie": f"activity_token={key}"}), 401)
    assert await (await Events.open(api, "value:a", access_token=key)).snapshot() == []


@on_one_store
async def test_setting_over_the_socket_needs_a_write_key(api):
    for key, kind in (("r", "error"), ("w", "ok")):
        assert (await (await Socket.open(api, key=key)).ask(op="set", name="a", value=1))["type"] == kind


@on_one_store
async def test_only_listed_origins_get_cors_and_sockets(api):
    asking = {"Access-Control-Request-Method": "PUT"}
    allowed = await api.request("OPTIONS", "/v1/values/a", headers=asking | {"Origin": APP})
    assert (allowed.status, allowed.headers["Access-Control-Allow-Origin"]) == (204, APP)
    assert (await api.get("/v1/values/a", headers={"Origin": APP})).headers["Access-Control-Allow-Origin"] == APP
    foreign = {"Origin": "https://other.example"}
    refusal(await api.request("OPTIONS", "/v1/values/a", headers=asking | foreign), 403, "foreign_origin")
    assert "Access-Control-Allow-Origin" not in (await api.get("/v1/values/a", headers=foreign, key="r")).headers
    with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
        await api.session.ws_connect(f"{api.url}/v1/socket", headers=foreign | {"Authorization": "Bearer r"})
