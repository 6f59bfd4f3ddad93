import asyncio
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web

from activity_service import client as package
from activity_service.client import AsyncClient, Client, transport
from activity_service.tracking.tables import REQUEST
from tests.support.api import ServedApi
from tests.support.faults import FaultyStore
from tests.support.machine import free_port
from tests.web.marks import on_one_store

DB1 = {"indices": ["entity.name"], "entity": {"name": "db1"}}


def test_importing_it_loads_neither_the_server_nor_the_driver():
    program = "import sys, activity_service.client; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert {"cassandra", "marshmallow", "aiohttp.web", "sqlite3"}.isdisjoint(loaded)
    assert {name.split(".")[1] for name in loaded if name.startswith("activity_service.")} == {"client", "moved"}


def test_blocking_client_has_every_operation():
    assert {name for name in vars(AsyncClient) if name[0] != "_"} == {name for name in vars(Client) if name[0] != "_"}


async def test_track_completes_the_request_as_its_block_ends(client):
    async with client.track(data=DB1, deadline=datetime.now(UTC) + timedelta(hours=1)) as request:
        await request.progress(40, "Copying")
        (found,) = [each async for each in client.find({"entity.name": ["db1", "db2"]}, in_flight=True)]
        assert (found.state, found.progress, found.display_message) == (1, 40, "Copying")
        request.result = {"rows": 10**30}
    done = await client.get(request.uuid)
    assert (done.outcome, done.result, done.finished > done.created) == ("succeeded", {"rows": 10**30}, True)
    with pytest.raises(OSError, match="disk"):
        async with client.track() as request:
            raise OSError("The disk is full: \udcff")
    error = (await client.get(request.uuid)).error
    assert error.pop("details").endswith("OSError: The disk is full: \\udcff\n")
    assert error == {"code": "OSError", "message": "The disk is full: \\udcff"}


@on_one_store
async def test_track_fails_on_a_result_that_cant_be_stored_and_never_hides_the_blocks_exception(client):
    with pytest.raises(TypeError):
        async with client.track() as request:
            request.result = object()
    assert (await client.get(request.uuid)).outcome == "failed"
    with pytest.raises(KeyError):
        async with client.track() as request:
            await client.cancel(request.uuid)
            raise KeyError
    assert (await client.get(request.uuid)).outcome == "canceled"


@on_one_store
async def test_heartbeat_keeps_a_request_alive_and_notices_a_cancel(client):
    with pytest.raises(package.AlreadyComplete) as raised:
        async with client.track(heartbeat=1) as request:
            with pytest.raises(TimeoutError):
                await client.wait(request.uuid, 1.5)
            await client.cancel(request.uuid)
            await asyncio.wait_for(request.lost.wait(), 15)
    assert raised.value.outcome == "canceled"


async def test_blocking_client_tracks_pages_waits_and_watches(api):
    def use():
        with Client(api.url) as client:
            made = [client.create(data=DB1).uuid for _ in range(5)]
            assert [each.uuid for each in client.find({"entity.name": "db1"}, limit=2)] == made[::-1]
            assert list(client.find({"entity.name": []})) == []
            with pytest.raises(ZeroDivisionError), client.track(exclusive="entity.name", data=DB1) as request:
                events = client.watch(f"request:{request.uuid}")
                assert [next(events).type, next(events).type] == ["snapshot", "synced"]
                with pytest.raises(package.EntityBusy) as busy:
                    client.create(exclusive="entity.name", data=DB1)
                assert busy.value.holder == request.uuid
                request.progress(1 / 0)
            assert next(events).item["outcome"] == "failed"
            assert client.wait(request.uuid).error["code"] == "ZeroDivisionError"
            assert [each["state"] for each in client.history(request.uuid)] == [1, 2]

    await asyncio.to_thread(use)


@on_one_store
async def test_each_kind_of_refusal_has_its_class(serve):
    api = await serve(api_keys="write:w")
    async with AsyncClient(api.url, "w") as client, AsyncClient(api.url, "wrong") as stranger:
        request = await client.create(state=1, data={"indices": ["a,b"], "a": 1, "b": 2})
        for kind, call in {
            package.Invalid: client.create(progress=101),
            package.LimitExceeded: client.create(display_message="x" * 5000),
            package.TooLarge: client.create(body="x" * 2**20),
            package.NoIndex: anext(client.find(b=2)),
            package.Unauthorized: stranger.get(request.uuid),
            package.Forbidden: client.claim("a/b"),
            package.NotFound: client.get("0" * 32),
            package.UuidInUse: client.create(request.uuid),
            package.StateRegression: client.update(request.uuid, state=0),
            package.VersionMismatch: client.update(request.uuid, if_version=7),
        }.items():
            with pytest.raises(package.ActivityError) as raised:
                await call
            assert (type(raised.value), str(raised.value)) == (kind, raised.value.problem["detail"])


async def test_calls_fail_over_and_a_create_whose_reply_was_lost_makes_one_request(serve, store):
    faulty = FaultyStore(store)
    flaky, steady = await serve(faulty, followers=False), await serve()
    faulty.unknown(REQUEST, applied=True)
    faulty.fail("get", REQUEST, skip=1)
    async with AsyncClient([f"http://127.0.0.1:{free_port()}", flaky.url, steady.url]) as client:
        request = await client.create()
        calls = len(faulty.calls)
        assert [each.uuid async for each in client.find()] == [request.uuid]
    assert (faulty.count("swap", REQUEST), len(faulty.calls)) == (2, calls)


@pytest.fixture
async def refusing():
    """Answers 503 with the codes in `codes`, one after the other, and then 200."""

    async def respond(_):
        code = served.codes.pop(0) if served.codes else None
        return web.json_response({"code": code}, status=503 if code else 200, headers={"Retry-After": "7"})

    app = web.Application()
    app.router.add_route("*", "/", respond)
    served = await ServedApi.start(web.AppRunner(app))
    yield served
    await served.stop()


async def test_retries_wait_as_told_and_only_a_harmless_post_is_repeated(refusing, monkeypatch):
    pauses = []

    class Patient:
        async def sleep(self, seconds):
            pauses.append(seconds)

    monkeypatch.setattr(transport, "asyncio", Patient())
    async with AsyncClient(refusing.url) as client, AsyncClient(refusing.url, retry_for=5) as hasty:
        for method, code in (("PUT", "store_unavailable"), ("POST", "overloaded")):
            refusing.codes = [code]
            assert await client.call(method, "/") == {"code": None}
        for caller, method in ((client, "POST"), (hasty, "GET")):
            refusing.codes = ["store_unavailable"]
            with pytest.raises(package.Unavailable):
                await caller.call(method, "/")
    assert [int(seconds) for seconds in pauses] == [7, 7]


async def test_watch_reconnects_and_tells_what_went_meanwhile(serve):
    first, second = await serve(), await serve()
    async with AsyncClient([first.url, second.url]) as client, AsyncClient(second.url) as writer:
        going, staying = await writer.create(), await writer.create()
        events = client.watch("query:in_flight=true")
        assert [(await anext(events)).type for _ in range(3)] == ["snapshot", "snapshot", "synced"]
        await first.stop()
        await writer.cancel(going.uuid)
        told = [await anext(events) for _ in range(3)]
        assert [(event.type, event.item and event.item["uuid"]) for event in told] == [
            ("snapshot", staying.uuid),
            ("removed", going.uuid),
            ("synced", None),
        ]
        await events.aclose()
        with pytest.raises(package.Invalid):
            await anext(client.watch("weather"))


@on_one_store
async def test_mistakes_are_refused_and_not_sent_as_something_else(api, client):
    with pytest.raises(ValueError, match="server is None"):
        await anext(client.find(server=None, in_flight=None))
    with pytest.raises(ValueError, match="float"):
        await client.create(data={"x": float("nan")})

    def misuse():
        with Client(api.url) as blocking:
            with pytest.raises(TypeError, match="AsyncClient"):
                blocking.work("sync", asyncio.sleep)
            with pytest.raises(SystemExit), blocking.track() as request:
                sys.exit(0)
            late = blocking.find()
        with pytest.raises(RuntimeError, match="closed"):
            next(late)
        return request.request.outcome

    assert await asyncio.to_thread(misuse) == "succeeded"
