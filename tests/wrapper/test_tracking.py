import asyncio
import gzip
import time
from datetime import datetime
from itertools import pairwise

import aiohttp
import pytest
from aiohttp import web
from yarl import URL

from activity_service.wrapper.messages import retry_after
from tests.support.waiting import eventually
from tests.wrapper.servers import Stall, cancel, ended, file_for, one_store, until, uuid_of

START = "/servers/db1/tasks"


async def test_a_task_is_followed_to_its_end_and_holds_its_entity(api, wrap, upstream):
    wrapper = await wrap(file_for(upstream.url, keep_body="true", result='"poll.body.size"'))
    trace = {"traceparent": "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01", "tracestate": "a=b"}
    reply = await wrapper.post(START, json={"job": "backup"}, headers=trace)
    assert (reply.status, reply.json["id"]) == (202, 0)
    (record,) = (await api.get("/v1/requests?server=db1&in_flight=true")).json["items"]
    assert (record["uuid"], record["task_id"], record["body"]) == (uuid_of(reply), "0", {"job": "backup"})
    assert record["trace"] == trace

    busy = await wrapper.post(START)
    assert (busy.status, busy.json["code"], busy.json["holder"]) == (409, "entity_busy", record["uuid"])
    assert upstream.count("POST") == 1

    upstream.tasks[0]["percent"] = 40
    await until(api, record["uuid"], lambda record: record["progress"] == 40)
    upstream.tasks[0] = {"status": "done", "size": 7}
    done = await ended(api, record["uuid"])
    assert (done["outcome"], done["result"], done["progress"]) == ("succeeded", 7, 100)
    assert done["display_message"] is None
    assert (await wrapper.post(START)).status == 202


@one_store
async def test_no_other_spelling_of_a_call_skips_the_lock(wrap, upstream):
    wrapper = await wrap(file_for(upstream.url))
    assert (await wrapper.post(START)).status == 202
    for path in (
        *("/servers/db1/./tasks", "/servers/db1/%2e/tasks", "/x/../servers/db1/tasks", "/../servers/db1/tasks"),
        *("/servers/db1/tasks/x/%2E%2e", "/servers/db1//../tasks", "/servers/db1/x//../tasks", "//servers/db1/tasks/"),
        *("/servers%2Fdb1%2Ftasks", "/servers/.%2Fdb1/tasks", "/servers%5Cdb1/tasks", "/servers/db1/tasks;a=1"),
        "/servers/x/..;/db1/tasks",
    ):
        assert (path, (await wrapper.post(URL(wrapper.url + path, encoded=True))).status) == (path, 409)
    assert (await wrapper.put(START, headers={"X-HTTP-Method-Override": "POST"})).status == 409
    assert sum(call.method != "GET" for call in upstream.calls) == 1


async def test_a_failed_task_has_the_apis_error_and_is_not_retryable(api, wrap, upstream):
    wrapper = await wrap(file_for(upstream.url, error='"poll.body.why"'))
    uuid = uuid_of(await wrapper.post(START))
    upstream.tasks[0].update(status="error", why={"code": "Full", "message": "No room."})
    assert (await ended(api, uuid))["error"] == {"code": "Full", "message": "No room."}
    refusal = await api.post(f"/v1/requests/{uuid}/retry")
    assert (refusal.status, refusal.json["code"]) == (409, "not_retryable")


@one_store
async def test_a_start_with_no_task_id_has_ended_or_is_unknown(api, wrap, upstream):
    wrapper = await wrap(file_for(upstream.url))
    codes = {200: None, 400: "start_failed", 500: "start_failed"} | dict.fromkeys((202, 502, 504), "start_unknown")
    for status, code in codes.items():
        upstream.answer = lambda _, status=status: web.json_response({"detail": "Because."}, status=status)
        reply = await wrapper.post(START)
        record = (await api.get(f"/v1/requests/{uuid_of(reply)}")).json
        assert (reply.status, record["state"], (record["error"] or {}).get("code")) == (status, 2, code)
        assert ("Because." if code == "start_failed" else "start.body.id found nothing") in str(record)


@one_store
async def test_a_compressed_reply_is_read_and_one_that_cannot_be_is_unknown(api, wrap, upstream):
    wrapper = await wrap(file_for(upstream.url, exclusive=None))
    records = []
    for encoding in ("gzip", "compress"):
        reply = web.Response(body=gzip.compress(b'{"id": "a"}'), headers={"Content-Encoding": encoding})
        upstream.answer = lambda call, reply=reply: reply if call.method == "POST" else web.Response(status=503)
        records.append((await api.get(f"/v1/requests/{uuid_of(await wrapper.post(START))}")).json)
    assert (records[0]["task_id"], records[1]["error"]["code"]) == ("a", "start_unknown")


@one_store
async def test_a_start_whose_connection_breaks_is_not_sent_again(api, wrap, upstream):
    upstream.answer = lambda call: call.transport.close() or web.Response()
    wrapper = await wrap(file_for(upstream.url, match='"PUT /servers/{server}/tasks"'))
    reply = await wrapper.put(START, json={})
    assert (reply.status, len(upstream.calls)) == (502, 1)
    assert (await ended(api, uuid_of(reply)))["error"]["code"] == "start_unknown"
    await upstream.stop()
    assert (await ended(api, uuid_of(await wrapper.put(START))))["error"]["code"] == "start_failed"


@one_store
async def test_a_slow_start_whose_caller_hangs_up_is_still_followed(api, wrap, upstream):
    upstream.stall = Stall(lambda method, *_: method == "POST")
    wrapper = await wrap(file_for(upstream.url, lease=2))
    calling = asyncio.create_task(wrapper.post(START, json={}))
    await upstream.stall.wait()
    calling.cancel()
    (record,) = (await api.get("/v1/requests")).json["items"]
    await until(api, record["uuid"], lambda record: record["version"] > 6)  # Twice as long as its first hold.
    upstream.tasks[0]["status"] = "done"
    upstream.stall.resume.set()
    assert (await ended(api, record["uuid"]))["outcome"] == "succeeded"


@one_store
async def test_a_poll_that_learns_nothing_writes_nothing(api, wrap, upstream):
    wrapper = await wrap(file_for(upstream.url, lease=600, message='"poll.body.absent"'))
    uuid = uuid_of(await wrapper.post(START))
    before = await until(api, uuid, lambda record: record["progress"] == 0)
    await upstream.polled(8)
    assert (await api.get(f"/v1/requests/{uuid}")).json["version"] == before["version"]


@one_store
async def test_an_expression_that_finds_nothing_says_so_until_it_finds_something(api, wrap, upstream):
    data = '{ server = "call.query.server", job = "call.body.job" }'
    wrapper = await wrap(file_for(upstream.url, data=data, succeeded="\"poll.body.state == 'done'\""))
    refusal = await wrapper.post(START)
    assert (refusal.status, upstream.calls) == (400, [])
    assert "data.server: call.query.server found nothing" in refusal.json["detail"]

    uuid = uuid_of(await wrapper.post(f"{START}?server=db1"))
    record = await until(api, uuid, lambda record: "succeeded: poll.body.state" in record["display_message"])
    assert "data.job: call.body.job found nothing" in record["display_message"]
    upstream.tasks[0]["state"] = "running"
    await until(api, uuid, lambda record: "succeeded" not in record["display_message"])


@one_store
async def test_failed_polls_are_tried_again_more_slowly_and_retry_after_is_heeded(api, wrap, upstream):
    times = []

    def answer(call):
        if call.method == "GET" and len(times) <= 4:
            times.append(time.monotonic())
            return web.Response(status=503, headers={"Retry-After": "1"} if len(times) == 1 else {})
        return None

    upstream.answer = answer
    uuid = uuid_of(await (await wrap(file_for(upstream.url))).post(START))
    upstream.tasks[0]["status"] = "done"
    await until(api, uuid, lambda record: "answered 503" in (record["display_message"] or ""))
    record = await ended(api, uuid)
    assert (record["outcome"], record["display_message"]) == ("succeeded", None)
    pauses = [later - earlier for earlier, later in pairwise(times)]
    assert all(pause >= least for pause, least in zip(pauses, (0.99, 0.14, 0.29, 0.59), strict=True))


@one_store
async def test_a_result_too_large_to_store_does_not_keep_the_task_in_flight(api, wrap, upstream):
    uuid = uuid_of(await (await wrap(file_for(upstream.url, result='"poll.body"'))).post(START))
    upstream.tasks[0].update(status="done", text="x" * 2_000_000)
    record = await ended(api, uuid)
    assert (record["outcome"], record["result"]) == ("succeeded", None)
    assert "result: it could not be stored" in record["display_message"]


@one_store
async def test_the_wrapper_calls_no_other_origin_whatever_a_reply_names(api, wrap, upstream, listen):
    strays = []
    other = await listen(strays.append)
    wrapper = await wrap(file_for(upstream.url, poll='{ url = "{task_id}", every = 0.05 }'))
    for named in (f"{other.url}/t", other.url.removeprefix("http:"), f"{upstream.url}@127.0.0.1:{other.port}/"):
        upstream.answer = lambda _, named=named: web.json_response({"id": named}, status=202)
        assert (await ended(api, uuid_of(await wrapper.post(START))))["error"]["code"] == "cannot_follow"
    upstream.answer = lambda _: web.json_response({"id": "../x"}, status=307, headers={"Location": other.url})
    await wrapper.post(START)
    await upstream.polled(2)
    assert (upstream.calls[-1].raw_path, strays) == ("/servers/x", [])


@one_store
async def test_an_id_is_one_segment_of_a_url(wrap, upstream):
    upstream.answer = lambda _: web.json_response({"id": "../a b?"})
    await (await wrap(file_for(upstream.url))).post(START)
    await upstream.polled(1)
    assert upstream.calls[-1].raw_path == "/tasks/..%2Fa%20b%3F"


@pytest.mark.parametrize(("timeout", "store_url"), [(None, "sqlite"), (1, "cassandra")], indirect=["store_url"])
async def test_a_cancel_or_a_deadline_sends_cancel_until_it_is_answered(api, wrap, upstream, timeout):
    def refuse_the_first(call):
        return web.Response(status=503) if call.method == "DELETE" and upstream.count("DELETE") == 1 else None

    upstream.answer = refuse_the_first
    wrapper = await wrap(file_for(upstream.url, timeout=timeout))
    uuid = uuid_of(await wrapper.post(START))
    await upstream.polled(1)
    if not timeout:
        await cancel(api, uuid)
    await eventually(lambda: wrapper.metric('cancels_total{result="accepted"}'))
    assert (upstream.tasks[0]["status"], upstream.count("DELETE"), await wrapper.metric("following")) == (
        "stopped",
        2,
        0,
    )


@one_store
async def test_a_cancel_during_the_start_is_sent_once_the_task_is_known(api, wrap, upstream):
    upstream.stall = Stall(lambda method, *_: method == "POST")
    calling = asyncio.create_task((await wrap(file_for(upstream.url))).post(START))
    await upstream.stall.wait()
    await cancel(api, (await api.get("/v1/requests")).json["items"][0]["uuid"])
    upstream.stall.resume.set()
    assert (await calling).status == 202
    await eventually(lambda: upstream.tasks[0]["status"] == "stopped")


@one_store
async def test_a_start_that_refuses_with_200_fails_with_its_own_error(api, wrap, upstream):
    wrapper = await wrap(file_for(upstream.url, start_failed='"start.body.ok == `false`"', error='"poll.body.why"'))
    for body, error in (
        ({"ok": False, "why": "No such server."}, {"code": "start_failed", "message": "No such server."}),
        ({"ok": False}, {"code": "start_failed", "message": "The API answered 200."}),
        ({"ok": True}, None),
    ):
        upstream.answer = lambda _, body=body: web.json_response(body)
        assert (await ended(api, uuid_of(await wrapper.post(START))))["error"] == error


@one_store
async def test_a_404_counts_only_once_it_has_lasted_and_does_not_stop_a_cancel(api, wrap, upstream):
    wrapper = await wrap(file_for(upstream.url, patience=600))
    upstream.answer = lambda call: web.Response(status=404) if call.method == "GET" else None
    uuids = [uuid_of(await wrapper.post(f"/servers/db{number}/tasks")) for number in range(2)]
    for uuid in uuids:
        await until(api, uuid, lambda record: "answered 404" in (record["display_message"] or ""))
    await cancel(api, uuids[1])
    await eventually(lambda: upstream.tasks[1]["status"] == "stopped")
    upstream.answer, upstream.tasks[0]["status"] = lambda _: None, "error"
    assert (await ended(api, uuids[0]))["error"]["message"].endswith("answered with 200.")
    await wrapper.stop()

    wrapper = await wrap(file_for(upstream.url, patience=1))
    upstream.answer = lambda call: web.Response(status=404) if call.method == "GET" else None
    record = await ended(api, uuid_of(await wrapper.post(START)))
    assert record["error"]["message"].endswith("answered with 404.")
    assert (datetime.fromisoformat(record["finished"]) - datetime.fromisoformat(record["started"])).total_seconds() >= 1


@one_store
async def test_a_long_reply_header_is_read(api, wrap, upstream):
    task = {"id": 0, "status": "done"}
    upstream.answer = lambda _: web.json_response(task, headers={"Content-Security-Policy": "x" * 9000})
    wrapper = await wrap(file_for(upstream.url))
    async with aiohttp.ClientSession(max_field_size=10_000) as caller, caller.post(wrapper.url + START) as reply:
        assert (await ended(api, uuid_of(reply)))["outcome"] == "succeeded"


def test_retry_after_is_read_in_each_of_its_forms():
    soon = time.gmtime(time.time() + 1000)
    forms = ("%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y")
    for text in ("1000", *(time.strftime(form, soon) for form in forms)):
        assert 900 < retry_after({"headers": {"retry-after": text}}) <= 1000
