import asyncio
import json
import os
import sys

import pytest

from tests.support.machine import clean_environment, free_port
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, fresh, indexed, listing, read, update
from tests.web.marks import on_one_store

PROGRAM = (sys.executable, "-m", "activity_service")


@pytest.fixture
def call(cli, api):
    return lambda command, *arguments: cli(command, "--url", api.url, *arguments)


async def test_list_show_and_cancel(api, call):
    record = await indexed(api, "host,job,state", host="db1", job="backup")
    record = await update(api, record, display_message="[red]\x1b[2J", progress=40)
    await create(api, state=2)
    listed = await call("list", "host=db1", "--in-flight")
    assert listed.stdout.splitlines()[2].split()[:3] == [record["uuid"], "waiting", "40%"]
    assert r"[red]\x1b[2J" in listed.stdout
    assert json.loads((await call("list", "--in-flight", "--json")).stdout) == [record]
    assert "more than 1" in (await call("list", "--limit", 1)).stderr
    assert "No index holds" in (await call("list", "colour=red")).stderr
    assert "host=db1  job=backup  state=0" in (await call("show", record["uuid"])).stdout
    assert len(json.loads((await call("show", record["uuid"], "--json")).stdout)["history"]) == 2
    assert (await call("cancel", record["uuid"])).exit_code == 0
    assert (await read(api, record))["outcome"] == "canceled"


async def test_stats(serve, cli):
    api = await serve(settle_time=0.6, clock_skew=0.1)
    await create(api, state=2, queue="sync")

    async def counted():
        return json.loads((await cli("stats", "--url", api.url, "--queue", "sync", "--json")).stdout)["totals"][
            "created"
        ]

    await eventually(counted, every=0.3)
    assert (await cli("stats", "--url", api.url)).stdout.splitlines()[-1].split()[:4] == ["Total", "1", "1", "0"]


@on_one_store
async def test_exit_codes_tell_scripts_what_happened(api, call, cli, serve):
    done, failed = await create(api, state=2), await create(api, state=2, error={"code": "x"})
    locked = await serve(api_keys="read:r")
    for code, result in (
        (0, await call("watch", done["uuid"])),
        (1, await call("watch", failed["uuid"], "--json")),
        (2, await call("list", "db1")),
        (2, await call("list", "state=9")),
        (2, await cli("list", "--url", "localhost:8081")),
        (66, await call("show", fresh())),
        (69, await cli("list", "--url", f"http://127.0.0.1:{free_port()}", "--retry-for", 0)),
        (75, await call("cancel", done["uuid"])),
        (77, await cli("list", "--url", locked.url)),
        (0, await cli("list", "--url", locked.url, "--key", "r")),
    ):
        assert (result.exit_code, "Error" in result.stderr) == (code, code > 1), result.output


async def test_watch_draws_progress_bars_on_a_terminal(api):
    record = await create(api, display_message="Copying", progress=50)
    terminal = clean_environment({"ACTIVITY_URL": api.url, "FORCE_COLOR": "1", "TERM": "xterm", "PYTHONUTF8": "1"})
    watcher = await asyncio.create_subprocess_exec(
        *PROGRAM, "watch", record["uuid"], stdout=asyncio.subprocess.PIPE, env=terminal
    )
    assert "━" in (await watcher.stdout.readuntil(b"Copying")).decode()
    await update(api, record, state=2)
    assert b"succeeded" in (await watcher.communicate())[0]
    assert watcher.returncode == 0


async def test_demo_serves_lively_traffic_and_leaves_nothing_behind(launch, tmp_path):
    port = free_port()
    env = {"TMPDIR": os.fspath(tmp_path), "ACTIVITY_STORE": "cassandra://127.0.0.1:1/real"}
    demo = await launch([*PROGRAM, "demo", "--port", str(port)], port, env)

    async def lively():
        requests = await listing(demo, "/v1/requests")
        return {bool(request["queue"]) for request in requests if request["progress"]} == {True, False}

    await eventually(lively, every=0.2)
    assert answer(await demo.get("/v1/stats"))["totals"]["failed"] > 0
    assert list(tmp_path.iterdir())
    assert await demo.stop() == 0
    assert list(tmp_path.iterdir()) == []
    assert "Traceback" not in demo.log and "Unclosed" not in demo.log


@on_one_store
async def test_watch_gives_up_on_a_service_that_stays_away(api, call):
    record = await create(api)
    watching = asyncio.create_task(call("watch", record["uuid"], "--retry-for", 0))
    await eventually(lambda: listing(api, "/v1/subscriptions", {"topic": f"request:{record['uuid']}"}))
    await api.stop()
    assert (await watching).exit_code == 69
