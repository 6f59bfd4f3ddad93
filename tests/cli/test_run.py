import signal
import sys

import psutil
import pytest

from tests.support.waiting import eventually
from tests.tracking.calls import answer, listing, path, update
from tests.web.marks import on_one_store

LINGER = "import time; print('started', flush=True); time.sleep(120)"
SCRIPT = ("sh", "-c", "sleep 120 & echo started; wait")


@pytest.fixture
def run(api, launch):
    def start(*options, command=None, code=LINGER):
        program = [sys.executable, "-m", "activity_service", "run", "--url", api.url, "--exclusive", "host=db1"]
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
