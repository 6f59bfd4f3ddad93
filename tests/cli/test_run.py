import asyncio
import os
import pty
import signal
import subprocess
import sys

import psutil
import pytest

from tests.support.machine import clean_environment, free_port
from tests.support.waiting import eventually
from tests.tracking.calls import answer, listing, moment, path, read, update
from tests.web.marks import on_one_store

RUN = (sys.executable, "-m", "activity_service", "run")
LINGER = "import time; print('started', flush=True); time.sleep(120)"
SCRIPT = ("sh", "-c", "sleep 120 & echo started; wait")


@pytest.fixture
def run(api, launch):
    def start(*options, command=None, code=LINGER, url=None, entity="--exclusive"):
        program = [*RUN, "--url", url or api.url, entity, "host=db1"]
        return launch([*program, *options, "--", *(command or (sys.executable, "-c", code))], 0, ready=False)

    return start


async def holding(api, runner):
    """The request, and the processes under the runner."""
    await eventually(lambda: "started" in runner.log, timeout=30)
    (request,) = await listing(api, "/v1/requests", {"host": "db1", "in_flight": "true"})
    return request, psutil.Process(runner.process.pid).children(recursive=True)


def all_ended(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return eventually(lambda: all(map(ended, processes)))


async def test_run_is_a_lock_and_passes_on_signals_and_the_exit_code(api, run):
    first = await run("--data", "job=backup")
    request, _ = await holding(api, first)
    assert await listing(api, "/v1/requests", {"host": "db1", "job": "backup"})
    assert "sleep" not in str(request)
    refused, waiting = await run(code="print('ran')"), await run("--wait", "60", code="raise SystemExit(3)")
    assert (await refused.exited(), refused.log) == (75, f"Error: The entity is busy with request {request['uuid']}.\n")
    assert await first.stop() == 128 + signal.SIGTERM
    assert await waiting.exited() == 3
    assert await (await run(code="pass")).exited() == 0
    ended = [(each["outcome"], each["result"]["exit_code"]) for each in await listing(api, "/v1/requests")]
    assert ended == [("succeeded", 0), ("failed", 3), ("failed", 143)]


async def test_run_that_is_killed_frees_its_entity_and_takes_the_command_along(api, run):
    runner = await run("--heartbeat", "2", command=SCRIPT)
    request, processes = await holding(api, runner)
    runner.process.kill()
    assert answer(await api.get(f"{path(request)}?wait=30"))["error"]["code"] == "deadline_exceeded"
    await all_ended(processes)


@on_one_store
async def test_cancel_stops_the_command_and_a_missing_one_is_127(api, run):
    runner = await run("--heartbeat", "3", command=SCRIPT)
    request, processes = await holding(api, runner)
    await update(api, request, state=2, outcome="canceled")
    assert await runner.exited() == 128 + signal.SIGTERM
    await all_ended(processes)
    assert await (await run("--data", "job=")).exited() == 2
    assert await (await run(command=["no-such-program"])).exited() == 127


def until(file):
    return ("sh", "-c", f"echo started; until [ -e {file} ]; do sleep 0.05; done")


async def renewed(api, request):
    """Wait for two more heartbeats, which show that `run` is there and holds the request."""
    version = (await read(api, request))["version"]

    async def has_been():
        now = await read(api, request)
        assert now["outcome"] is None
        return now["version"] > version + 1

    await eventually(has_been)


@on_one_store
@pytest.mark.parametrize("terminal", [False, True])
async def test_entity_is_held_until_all_that_was_signalled_is_gone(api, launch, tmp_path, terminal):
    slow = tmp_path / "slow"
    slow.write_text(f"trap 'echo stopping; {until(tmp_path / 'go')[2]}; exit' TERM; echo started; sleep 120 & wait")
    near, far = pty.openpty()
    # The leader of a session gets the first terminal that it opens.
    opening = ("sh", "-c", f'exec "$@" <{os.ttyname(far) if terminal else os.devnull}', "sh")
    options = ("--url", api.url, "--exclusive", "host=db1", "--heartbeat", "2")
    runner = await launch([*opening, *RUN, *options, "--", "sh", "-c", f"sh {slow}; echo done"], 0, ready=False)
    try:
        request, processes = await holding(api, runner)
        assert any(os.getpgid(each.pid) == runner.process.pid for each in processes) == terminal
        runner.process.terminate()
        await eventually(lambda: "stopping" in runner.log)
        await renewed(api, request)
    finally:
        (tmp_path / "go").touch()
    assert await runner.exited() == 128 + signal.SIGTERM
    await all_ended(processes)
    os.close(near), os.close(far)


@on_one_store
async def test_command_gets_the_open_files_and_the_environment_and_may_be_a_bare_script(api, tmp_path):
    script = tmp_path / "script"
    script.write_text('cat "$1" - <&7; echo "${LC_CTYPE-none}"')
    script.chmod(0o755)
    bare = {name: value for name, value in clean_environment().items() if not name.startswith(("LC_", "LANG"))}
    line = ["bash", "-c", f'"$@" -- {script} <(echo hello) 7< <(echo seven)', "bash", *RUN, "--url", api.url]
    done = await asyncio.to_thread(subprocess.run, line, env=bare, capture_output=True, text=True)
    assert (done.stdout, done.stderr, done.returncode) == ("hello\nseven\nnone\n", "", 0)


@on_one_store
async def test_bad_replies_and_a_silent_instance_dont_stop_the_command(api, run, proxy, cable, tmp_path):
    runner = await run("--heartbeat", "3", command=until(tmp_path / "go"), url=f"{cable.url},{proxy.url}")
    request, _ = await holding(api, runner)
    cable.go_silent()
    await renewed(api, request)
    cable.pull_out()
    proxy.answers["PUT"] = [(520, "Oops"), (404, "No such host")]
    await renewed(api, request)
    (tmp_path / "go").touch()
    assert (await runner.exited(), proxy.refused, (await read(api, request))["outcome"]) == (0, 2, "succeeded")


@on_one_store
@pytest.mark.parametrize(("entity", "code"), [("--data", 0), ("--exclusive", 128 + signal.SIGTERM)])
async def test_outage_stops_only_a_command_that_holds_an_entity(api, run, proxy, tmp_path, entity, code):
    runner = await run(
        "--heartbeat", "1", "--retry-for", "0", command=until(tmp_path / "go"), url=proxy.url, entity=entity
    )
    request, _ = await holding(api, runner)
    proxy.down = True
    assert answer(await api.get(f"{path(request)}?wait=30"))["error"]["code"] == "deadline_exceeded"
    refused = proxy.refused
    await eventually(lambda: proxy.refused > refused + 3 or runner.process.poll())
    proxy.down = False
    (tmp_path / "go").touch()
    assert await runner.exited() == code
    assert "not recorded" in runner.log


@on_one_store
async def test_cancel_stops_a_command_that_holds_no_entity(api, run):
    runner = await run("--heartbeat", "2", entity="--data")
    await update(api, (await holding(api, runner))[0], state=2, outcome="canceled")
    assert await runner.exited() == 128 + signal.SIGTERM


@on_one_store
async def test_anyway_starts_the_command_without_the_service(run, cli):
    away = {"url": f"http://127.0.0.1:{free_port()}", "entity": "--data", "command": ("sh", "-c", "exit 3")}
    refused, started = await run("--retry-for", "0", **away), await run("--retry-for", "0", "--anyway", **away)
    assert (await refused.exited(), await started.exited()) == (69, 3)
    assert "untracked" in started.log
    for flags in (("--anyway", "--exclusive", "a=b"), ("--at-least", 1), ("--timeout", "nan"), ("--timeout", 0)):
        result = await cli("run", "--url", away["url"], *flags, "true")
        assert (result.exit_code, flags[0] in result.stderr) == (2, True)


@on_one_store
async def test_at_least_keeps_the_entity_after_a_short_command(api, run):
    first = await run("--at-least", "100", command=("echo", "started"))
    request, _ = await holding(api, first)
    assert await (await run(command=["true"])).exited() == 75
    assert await first.stop() == 0
    assert (await read(api, request))["outcome"] == "succeeded"
    assert await (await run("--at-least", "1", command=["false"])).exited() == 1
    latest = (await listing(api, "/v1/requests"))[0]
    assert (moment(latest["finished"]) - moment(latest["created"])).total_seconds() >= 1


@on_one_store
async def test_timeout_stops_the_command_and_fails_the_request(api, run):
    assert await (await run("--timeout", "0.2", command=SCRIPT)).exited() == 124
    (request,) = await listing(api, "/v1/requests")
    assert (request["error"]["code"], request["result"]) == ("timeout", {"exit_code": 124})


@on_one_store
async def test_capture_passes_standard_error_on_and_keeps_its_end(api, run, tmp_path):
    left_behind = f"({until(tmp_path / 'go')[2]}; echo later >&2) >/dev/null &"
    noisy = ("sh", "-c", rf"seq 30000 >&2; printf 'no space\377' >&2; {left_behind} exit 4")
    try:
        runner = await run("--capture", command=noisy)
        assert await runner.exited() == 4
    finally:
        (tmp_path / "go").touch()
    await eventually(lambda: runner.log.endswith("later\n"))
    assert runner.log.split("\n")[:30000] == [str(number + 1) for number in range(30000)]
    assert await (await run(command=("sh", "-c", "echo secret >&2; false"))).exited() == 1
    plain, captured = [each["error"] for each in await listing(api, "/v1/requests")]
    assert "secret" not in str(plain)
    assert captured["details"].endswith("30000\nno space\ufffd")
    assert len(captured["details"].encode()) == 16 * 1024


@pytest.mark.parametrize("code", [0, 1])
async def test_capture_keeps_the_output_of_a_command_that_is_canceled(api, run, cli, code):
    script = f"trap 'echo stuck at 7 >&2; exit {code}' TERM; echo started >&2; while :; do sleep 0.05; done"
    runner = await run("--capture", "--heartbeat", "3", command=("sh", "-c", script))
    request, _ = await holding(api, runner)
    await update(api, request, state=2, outcome="canceled")
    assert await runner.exited() == code
    (kept,) = await listing(api, f"{path(request)}/related")
    details = kept["error"]["details"]
    assert (kept["outcome"], details.startswith("started\n"), details.endswith("stuck at 7\n")) == (
        "canceled",
        True,
        True,
    )
    assert kept["uuid"] in runner.log
    assert "stuck at 7" in (await cli("show", "--url", api.url, request["uuid"])).stdout


@on_one_store
async def test_list_by_a_data_value_of_a_run_gives_no_warning(api, run, cli):
    assert await (await run("--data", "job=nightly", "--data", "team=ops", command=["true"])).exited() == 0
    for query in ("job=nightly", "team=ops", "host=db1"):
        listed = await cli("list", "--url", api.url, query)
        assert ("succeeded" in listed.stdout, listed.stderr) == (True, "")
