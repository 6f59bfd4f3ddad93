"""What callers who have not logged in, and a long life, can cost a wrapper."""

import asyncio
import gzip
import sys
from contextlib import AsyncExitStack

import psutil
import pytest
from aiohttp import web

from activity_service.client import AsyncClient, Request
from activity_service.wrapper import canceling, limits, messages, starting
from activity_service.wrapper.routes import MARK
from tests.support.machine import free_port
from tests.support.waiting import eventually
from tests.wrapper.servers import cancel, ended, file_for, one_store, until, uuid_of

pytestmark = one_store

START = "/servers/db1/tasks"
READS_BODY = {"data": '{ server = "call.path.server", job = "call.body.job" }', "message": '"call.body.job"'}
BOMB = gzip.compress(b'{"job": "a", "pad": [' + b"{}," * 330_000 + b"{}]}")


class SlowApi:
    def __init__(self):
        self.waiting, self.resume = 0, asyncio.Event()

    async def handle(self, call):
        await call.read()
        self.waiting += 1
        await self.resume.wait()
        return web.Response(status=401)


@pytest.fixture
async def slow(listen):
    slow = SlowApi()
    slow.url = (await listen(slow.handle)).url
    yield slow
    slow.resume.set()


@pytest.fixture
async def connect():
    """`await connect(port, length)` sends the head of a start."""
    async with AsyncExitStack() as cleanup:

        async def opened(port, length):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            cleanup.callback(writer.transport.abort)
            writer.write(f"POST {START} HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n".encode())
            return reader, writer

        yield opened


async def test_bodies_that_inflate_are_not_kept_parsed_while_the_api_is_slow(spawn_wrapper, slow):
    wrapper = await spawn_wrapper(file_for(slow.url, lease=600, exclusive=None, **READS_BODY))
    process, sent = psutil.Process(wrapper.process.pid), {"data": BOMB, "headers": {"Content-Encoding": "gzip"}}
    before = process.memory_info().rss
    calls = asyncio.gather(*(wrapper.post(wrapper.front + START, **sent) for _ in range(40)))
    await eventually(lambda: slow.waiting == 40, timeout=60)
    assert process.memory_info().rss - before < 100e6
    slow.resume.set()
    assert {reply.status for reply in await calls} == {401}


async def test_a_body_that_no_expression_reads_is_not_parsed(api, wrap, upstream, monkeypatch):
    parsed, parse = [], messages._parsed
    monkeypatch.setattr(messages, "_parsed", lambda raw, kind: parsed.append(raw) or parse(raw, kind))
    upstream.answer = lambda call: web.json_response(
        {"a": 1}, status=202 if call.method == "POST" else 200, headers={"Location": "/ops/1"}
    )
    route = {"match": '"POST /x"', "preset": '"location"', "result": '"poll.status"', "error": '"poll.status"'}
    reply = await (await wrap(file_for(upstream.url, route))).post("/x", json={"job": "a"})
    assert ((await ended(api, uuid_of(reply)))["result"], parsed) == (200, [])


async def test_only_so_many_large_bodies_are_held_and_small_ones_pass_them(wrap, slow, monkeypatch):
    monkeypatch.setattr(starting, "_LARGE_HELD", 2)
    wrapper = await wrap(file_for(slow.url, exclusive=None))
    calls = [asyncio.create_task(wrapper.post(START, data=bytes(500_000))) for _ in range(5)]
    await eventually(lambda: slow.waiting == 2)
    calls.append(asyncio.create_task(wrapper.post(START, data=b"small")))
    await eventually(lambda: slow.waiting == 3)
    assert await wrapper.metric('calls_total{handling="tracked"}') == 3
    slow.resume.set()
    assert {reply.status for reply in await asyncio.gather(*calls)} == {401}


async def test_a_polls_reply_is_not_kept_until_the_next(api, spawn_wrapper, upstream):
    reply = {"body": BOMB, "headers": {"Content-Encoding": "gzip"}}
    upstream.answer = lambda call: web.Response(**reply) if call.method == "GET" else None
    text = file_for(upstream.url, exclusive=None, poll='{ url = "/t", every = 600 }', message='"poll.body.job"')
    wrapper = await spawn_wrapper(text)
    process = psutil.Process(wrapper.process.pid)
    before = process.memory_info().rss
    for uuid in [uuid_of(await wrapper.post(wrapper.front + START)) for _ in range(12)]:
        await until(api, uuid, lambda record: record["display_message"] == "a")
    assert process.memory_info().rss - before < 100e6


@pytest.mark.parametrize("length", [5_000_000, 500], ids=["streamed", "held"])
@pytest.mark.parametrize("trickles", [False, True])
async def test_a_caller_who_stalls_gets_408_and_the_entity_is_free(
    api, wrap, slow, connect, monkeypatch, length, trickles
):
    monkeypatch.setattr(limits, "STALLED_AFTER", 0.3)
    reader, writer = await connect((await wrap(file_for(slow.url))).port, length)
    answer = asyncio.create_task(reader.readline())
    writer.write(b"x")
    await eventually(lambda: answer.done() or (trickles and writer.write(b"x")), timeout=30, every=0.1)
    assert b" 408 " in answer.result()
    ends = [(await ended(api, record["uuid"]))["error"] for record in (await api.get("/v1/requests")).json["items"]]
    assert [end["code"] for end in ends] == ["start_unknown"] * (length > messages.MOST_READ)


async def test_a_caller_who_does_not_read_the_reply_does_not_hold_up_its_record(
    api, wrap, listen, connect, monkeypatch
):
    async def endless(call):
        await (reply := web.StreamResponse(status=400)).prepare(call)
        while True:
            await reply.write(bytes(65536))
            await asyncio.sleep(0)

    monkeypatch.setattr(limits, "STALLED_AFTER", 0.3)
    monkeypatch.setattr(starting, "MOST_READ", 2**28)  # More than the sockets between them can hold.
    _, writer = await connect((await wrap(file_for((await listen(endless)).url))).port, 0)
    writer.transport.pause_reading()

    async def failed():
        return (await api.get("/v1/requests?outcome=failed")).json["items"]

    assert (await eventually(failed, timeout=60))[0]["error"]["code"] == "start_failed"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit of open files")
async def test_the_limit_of_open_files_is_raised(api, launch, slow, tmp_path):
    (file := tmp_path / "wrapper.toml").write_text(file_for(slow.url))
    port, probes = free_port(), free_port()
    command = [sys.executable, "-m", "activity_service", "wrap", file, "--url", api.url, "--port", str(port)]
    wrapper = await launch(
        ["sh", "-c", 'ulimit -Sn 64; exec "$@"', "sh", *command, "--metrics-port", str(probes)], probes
    )
    calls = asyncio.gather(*(wrapper.get(f"http://127.0.0.1:{port}/other") for _ in range(100)))
    await eventually(lambda: slow.waiting == 100, timeout=30)
    slow.resume.set()
    assert {reply.status for reply in await calls} == {401}


async def test_what_ended_after_a_long_task_began_is_read_once(api, wrap, upstream, monkeypatch):
    """Each look is a slow pass here, and the task that runs keeps the stored `since` behind the failures."""
    read, passes, of, catch_up = [], [], Request.of, canceling.Cancels._catch_up
    monkeypatch.setattr(canceling, "_ADVANCE_EVERY", 0)
    monkeypatch.setattr(canceling.Cancels, "_catch_up", lambda *terms: passes.append(1) or catch_up(*terms))
    notes = {"route": "POST /servers/{server}/tasks"}
    upstream.tasks.append({"status": "running"})
    async with AsyncClient(api.url) as service:
        running = {"data": {MARK: notes | {"task": {"task_id": 0}}}, "max_attempts": 1000}
        old = await service.create(queue="jobs", created="2020-01-01T00:00:00Z", **running)
        failed = {"queue": "jobs", "created": "2020-01-02T00:00:00Z", "data": {MARK: notes}, "state": 2}
        await service.create_many([failed | {"outcome": outcome} for outcome in ("failed", "canceled") * 25])
    monkeypatch.setattr(Request, "of", lambda document: read.append(document) or of(document))
    await wrap(file_for(upstream.url, lease=1))
    await eventually(lambda: len(passes) > 4, timeout=30)
    assert sum(each["state"] == 2 for each in read) == 50
    await cancel(api, old.uuid)
    await eventually(lambda: upstream.tasks[0]["status"] == "stopped", timeout=30)
