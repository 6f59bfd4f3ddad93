"""What someone on call has to go on: `run --log`, `progress`, `log`, `search`, and durations."""

import asyncio
import json
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from activity_service.client import AsyncClient
from tests.cli.test_run import RUN, holding, run, until
from tests.support.machine import clean_environment, free_port
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import listing, update
from tests.web.marks import on_one_store

__all__ = ["run"]
TRACE = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"


@pytest.fixture
async def client(api):
    async with AsyncClient(api.url) as opened:
        yield opened


def shell(line, api, **variables):
    """`run` and `$PROGRESS` stand for the commands."""
    program = " ".join(RUN[:-1])
    environment = clean_environment({"PROGRESS": f"{program} progress --retry-for 60", **variables})
    line = f'set -o pipefail; run() {{ {program} run --url {api.url} "$@"; }}; {line}'
    return asyncio.to_thread(subprocess.run, ["bash", "-c", line], env=environment, capture_output=True, timeout=200)


async def logged(api, client):
    (request,) = await listing(api, "/v1/requests")
    return request, [line async for line in client.read_log(request["uuid"])]


@pytest.mark.slow
async def test_both_streams_are_passed_on_unchanged_and_recorded(api, client):
    script = r'printf "a\r\n\377\0\n"; printf "bad\n" >&2; $PROGRESS 40 Copying; printf "no end"; exit 3'
    done = await shell(f"run --log --retry-for 60 -- sh -c '{script}'", api, TRACEPARENT=TRACE, TRACESTATE="a=\nb")
    assert (done.returncode, done.stdout, done.stderr) == (3, b"a\r\n\xff\0\nno end", b"bad\n")
    request, lines = await logged(api, client)
    streams = {name: [line.text for line in lines if line.stream == name] for name in ("stdout", "stderr")}
    assert streams == {"stdout": ["a", "\ufffd\0", "no end"], "stderr": ["bad"]}
    assert (request["progress"], request["display_message"]) == (40, "Copying")
    assert request["trace"] == {"traceparent": TRACE, "tracestate": None}


@on_one_store
@pytest.mark.slow
async def test_flood_keeps_its_last_line_and_a_reader_that_leaves_stops_the_command(api, client):
    flood = "head -c 100000000 /dev/zero; echo; yes | head -c 100000000; echo fatal"
    assert (await shell(f"run --log --retry-for 30 -- sh -c '{flood}' | wc -c", api)).stdout == b"200000007\n"
    (request,) = await listing(api, "/v1/requests")
    assert [line.text async for line in client.read_log(request["uuid"], tail=2)] == ["y", "fatal"]
    assert (await shell("run --log -- yes | head -1", api)).returncode == 141


@on_one_store
async def test_output_of_a_command_that_is_canceled_is_kept_and_followed(api, run, launch):
    script = "trap 'echo stopping; exit 1' TERM; echo started; sleep 120 & wait"
    runner = await run("--log", "--heartbeat", "3", command=("sh", "-c", script))
    request, _ = await holding(api, runner)
    following = await launch([*RUN[:-1], "log", request["uuid"], "--follow", "--url", api.url], 0, ready=False)
    await eventually(lambda: "started" in following.log, timeout=60)
    await update(api, request, state=2, outcome="canceled")
    await eventually(lambda: "stopping" in following.log, timeout=60)


@on_one_store
async def test_silent_service_neither_holds_up_nor_fails_the_command(api, run, cable, tmp_path):
    script = f"{until(tmp_path / 'go')[2]}; head -c 3000000 /dev/zero | tr '\\0' x; echo finished"
    options = ("--log", "--retry-for", "0", "--heartbeat", "2")
    runner = await run(*options, command=("sh", "-c", script), url=cable.url, entity="--data")
    await holding(api, runner)
    cable.go_silent()
    (tmp_path / "go").touch()
    await eventually(lambda: "finished" in runner.log)
    assert await runner.exited() == 0
    assert "The command's log is not complete" in runner.log


@on_one_store
async def test_progress_never_fails_a_script_for_an_outage(api, client, cli):
    request = await client.create()
    here = {"ACTIVITY_REQUEST": f"{api.url}/v1/requests/{request.uuid}"}
    away = {"ACTIVITY_REQUEST": f"http://127.0.0.1:{free_port()}/v1/requests/{request.uuid}"}
    for arguments, env, code, said in (
        (["40"], away, 0, "not recorded"),
        (["40"], {"ACTIVITY_REQUEST": ""}, 0, ""),
        (["40"], {"ACTIVITY_REQUEST": None}, 2, "ACTIVITY_REQUEST is not set"),
        (["nan", "Copying"], here, 2, "from 0 to 100"),
        (["Checking", "--retry-for", 60], here, 0, ""),
    ):
        done = await cli("progress", *arguments, env=env)
        assert (done.exit_code, said in done.output) == (code, True)
    assert (await client.get(request.uuid)).display_message == "Checking"


async def test_log_is_followed_and_cannot_drive_the_terminal(api, client, cli):
    async with client.track() as request:
        await request.log("a\tb\x1b]0;title\x07\rc\x9b\u202e", stream="\x1b[2J")
        following = asyncio.create_task(cli("log", request.uuid, "--follow", "--url", api.url))
        await request.log("last")
    assert (await following).output == "a\tb\\x1b]0;title\\x07\\rc\\x9b\\u202e\nlast\n"
    assert "Z \\x1b[2J a\tb" in (await cli("log", request.uuid, "--times", "--url", api.url)).output
    assert json.loads((await cli("log", request.uuid, "--tail", 1, "--json", "--url", api.url)).output)["number"] == 2


async def test_search_takes_a_uuid_a_task_id_values_or_words(api, client, cli):
    week_ago = datetime.now(UTC) - timedelta(days=7)
    old = await client.create(data={"indices": ["host"], "host": "db1"}, created=week_ago, task_id="a=b")
    new = await client.create(data={"host": "db1", "rack": "r1"}, task_id="op-7", display_message="Disk full")
    for terms, expected in (
        ([f" {old.uuid.upper()} "], [old]),
        (["op-7 "], [new]),
        (["a=b"], [old]),
        (["host=db1"], [old]),
        (["host=db1", "--scan"], [new, old]),
        (["host=db1", "--from", "2h"], [new]),
        (["rack=r1"], [new]),
        (["FULL", "disk", "host=db1"], [new]),
        ([], [new, old]),
        (["nothing"], []),
    ):
        done = await cli("search", *terms, "--json", "--url", api.url)
        assert [each["uuid"] for each in json.loads(done.stdout)] == [each.uuid for each in expected], terms


async def test_show_compares_with_the_successes_that_have_the_same_values(serve, cli):
    api = await serve(clock=(clock := ShiftedClock()))
    async with AsyncClient(api.url) as client:

        async def took(seconds, job="backup", **ending):
            request = await client.create(state=1, data={"indices": ["host", "job"], "host": "db1", "job": job})
            clock.advance(seconds)
            return (await client.update(request.uuid, state=2, **ending)).uuid

        for seconds in (590, 600, 610):
            usual = await took(seconds)
            await took(5, job="check")
            await took(5, outcome="failed")
        assert "usual" not in (await cli("show", usual, "--url", api.url)).output
        slow = await took(1800, outcome="failed")
    shown = (await cli("show", slow, "--url", api.url)).output
    assert "m, the median of the latest 3 successes. This one is FAR OVER that." in shown
    assert '"usual": {"seconds": 60' in (await cli("show", slow, "--json", "--url", api.url)).output
    assert " 30." in (await cli("list", "--limit", 1, "--url", api.url)).output
