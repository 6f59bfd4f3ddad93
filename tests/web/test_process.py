import asyncio
import json
import sys

import aiohttp
import pytest

from tests.support.faults import FaultyStore
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, fresh, path, read
from tests.web.marks import on_one_store

pytestmark = on_one_store


async def test_logs_are_json_lines_without_secrets(spawn):
    secret = "tulip9Zq"
    api = await spawn(
        "--log-level", "debug", env={"ACTIVITY_API_KEYS": f"write:{secret}", "ACTIVITY_ACCESS_LOG": "true"}
    )
    sent = {"headers": {"aUtHoRiZaTiOn": secret, "Cookie": secret}, "url": f"https://ann:{secret}@db.example/"}
    answer(await api.post(REQUESTS, json=sent, key=secret), 201)
    answer(await api.post(REQUESTS, json=sent | {"state": 9}, key=secret), 400)
    answer(await api.get(REQUESTS, params={"url": sent["url"]}, key=secret + "x"), 401)
    await eventually(lambda: api.log.count(REQUESTS) >= 3)
    await api.stop()
    assert secret not in api.log
    assert all({"event", "level", "time"} <= set(json.loads(line)) for line in api.log.splitlines())


async def stops_taking_calls(api):
    try:
        return (await api.get("/readyz")).status != 200
    except aiohttp.ClientError:
        return True


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM")
@pytest.mark.parametrize("workers", [1, 2])
async def test_sigterm_finishes_a_call_whose_body_is_still_arriving(spawn, serve, workers):
    api = await spawn("--workers", workers)
    sent, begun, stopping = {"uuid": fresh()}, asyncio.Event(), asyncio.Event()

    async def slow_body():
        # With `expect100`, the body starts only once the service has taken the call.
        begun.set()
        yield b" "
        await stopping.wait()
        yield json.dumps(sent).encode()

    call = asyncio.create_task(api.post(REQUESTS, data=slow_body(), expect100=True))
    await begun.wait()
    api.process.terminate()
    await eventually(lambda: stops_taking_calls(api))
    stopping.set()
    assert path(answer(await asyncio.wait_for(call, 5), 201)) == path(sent)
    assert await api.exited() == 0
    assert (await read(await serve(), sent))["state"] == 0


async def test_stopping_finishes_a_call_that_waits_for_the_store(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    hold = faulty.hold("swap")
    call = asyncio.create_task(api.post(REQUESTS, json={}))
    await hold.reached()
    stopped = asyncio.create_task(api.stop())
    await eventually(lambda: stops_taking_calls(api))
    hold.release()
    answer(await call, 201)
    await stopped


async def test_bad_setting_is_refused_at_start_by_name(spawn):
    cases = (
        (["--workers", "0"], {}, "--workers"),
        ([], {"ACTIVITY_DEFAULT_TTL": "a month"}, "ttl"),
        ([], {"ACTIVITY_API_KEYS": "owner:tulip9Zq"}, "ACTIVITY_API_KEYS"),
        ([], {"ACTIVITY_PUBLIC_URL": "proxy.example"}, "ACTIVITY_PUBLIC_URL"),
        (["--store", "postgres://ann:tulip9Zq@/main"], {}, "sqlite:///"),
        (["--host", "0.0.0.0"], {}, "--no-auth"),
    )
    for flags, env, named in cases:
        api = await spawn(*flags, env=env, ready=False)
        assert await api.exited(15) != 0
        assert named in api.log
        assert "Traceback" not in api.log and "tulip9Zq" not in api.log


async def test_port_in_use_is_refused_with_the_flag_to_change(spawn, api):
    second = await spawn("--port", api.url.rpartition(":")[2], ready=False)
    assert await second.exited(15) != 0
    assert "--port" in second.log and "Traceback" not in second.log
