"""What a connection may take before a key is seen."""

import pytest
from aiohttp.http_parser import DeflateBuffer

from activity_service.app import SERVICE
from activity_service.memory.budgets import MIB
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, refusal
from tests.web.marks import on_one_store
from tests.web.wire import gzip_bomb, head, unfinished_head

pytestmark = on_one_store


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (head("GET", "/healthz", Cookie="secret" * 2000), 431),
        (head("GET", "/healthz?" + "x" * 300_000), 431),
        (head("GET", "/healthz", **{f"X{number}": 1 for number in range(200)}), 431),
        (unfinished_head(1_200_000), 431),
        (head("GET", "/healthz", Content_Length="many"), 400),
        (b"\x16\x03\x01 not HTTP\r\n\r\n", 400),
    ],
    ids=["header", "url", "count", "total", "length", "garbage"],
)
async def test_bad_head_gets_a_problem_document_and_ends_the_connection(api, connect, sent, status):
    wire = await connect(api, sent)
    assert "secret" not in refusal(await wire.reply(), status)["detail"]
    assert await wire.rest() == b""


async def test_longest_url_is_still_served_again_and_again_on_one_connection(api, connect):
    wire = await connect(api)
    for _ in range(3):
        wire.writer.write(head("GET", "/healthz?" + "x" * 260_000))
        assert (await wire.reply()).status == 200


async def test_head_has_a_deadline_and_a_call_that_waits_has_not(serve, connect):
    api = await serve(head_timeout=0.3)
    stream = await connect(api, head("GET", "/v1/events?topic=value:a"))
    await stream.reader.readuntil(b"synced")
    used = await connect(api, head("GET", "/healthz"))
    await used.reply()
    used.writer.write(b"GET /hea")
    silent, slow = await connect(api), await connect(api, b"GET /healthz HTTP/1.1\r\n")

    assert await silent.rest() == b""
    for wire in (slow, used):
        refusal(await wire.reply(), 408, "head_timeout")
    await api.put("/v1/values/a", json={"value": 1})
    await stream.reader.readuntil(b"changed")


async def test_connection_that_is_idle_between_calls_is_closed(serve, connect):
    wire = await connect(await serve(idle_timeout=0.2), head("GET", "/healthz"))
    assert (await wire.reply()).status == 200
    assert await wire.rest() == b""


async def test_unfinished_heads_share_a_budget_that_short_calls_do_not_need(serve, connect):
    api = await serve(memory_budget=16)
    budget = api.app[SERVICE].runtime.budgets.headers
    held = [await connect(api, unfinished_head(256_000)) for _ in range(4)]
    await eventually(lambda: budget.used > 4 * 256_000)

    refusal(await (await connect(api, unfinished_head(256_000))).reply(), 503, "overloaded")
    assert budget.used <= MIB
    assert (await api.get(REQUESTS)).status == 200
    for wire in held:
        wire.close()
    await eventually(lambda: budget.used == 0)


@pytest.mark.parametrize(("key", "status"), [(None, 401), ("key", 413)])
async def test_refused_body_is_not_inflated_any_further(serve, connect, monkeypatch, key, status):
    pieces, inflate = [], DeflateBuffer.feed_data
    monkeypatch.setattr(DeflateBuffer, "feed_data", lambda *arguments: pieces.append(1) or inflate(*arguments))
    api, bomb = await serve(api_keys="write:key"), gzip_bomb(500)

    wire = await connect(api, head("POST", REQUESTS, key, Content_Encoding="gzip", Content_Length=len(bomb)) + bomb)

    refusal(await wire.reply(), status)
    assert await wire.rest() == b""
    assert 0 < len(pieces) < 100


async def test_call_without_a_key_ends_its_connection(serve, connect):
    wire = await connect(await serve(api_keys="write:key"), head("GET", REQUESTS))
    refusal(await wire.reply(), 401)
    assert await wire.rest() == b""
