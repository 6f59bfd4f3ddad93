"""The fleet guide's own code keeps its bounds while an instance and a worker die."""

import asyncio
import csv
from collections import Counter
from contextlib import suppress

import psutil

from tests.support.manual import DOCS, blocks_in, reading
from tests.support.waiting import eventually

GUIDE = DOCS / "guides" / "fleet.md"
SERVERS = {f"web{n}" for n in range(200)}
BROKEN = {f"web1{n}7" for n in range(10)}
# The first patches wait until ten run at once. The broken ones wait for the kills, so those come on the way.
LOGGED_PATCH = """
echo "begin $1 $PPID" >>patches
trap 'echo "exit$? $1 $PPID" >>patches' EXIT
until [ $(wc -l <patches) -ge 10 ]; do sleep 0.1; done
case $1 in web1?7) until [ -e killed ]; do sleep 0.1; done;; esac
sleep 0.1
"""


def lines_of(log):
    """Each has what happened, the server, and the worker's pid."""
    return [line.split() for line in log.read_text().split("\n")[:-1]]


def moments(log):
    """After each line, the servers that were being patched, each with its worker."""
    running = []
    for what, server, worker in lines_of(log):
        (running.append if what == "begin" else running.remove)((server, worker))
        yield list(running)


def crash(worker, log):
    """As its machine would: with the patches that it runs."""
    process = psutil.Process(int(worker))
    process.suspend()
    patches = process.children(recursive=True)
    for each in (*patches, process):
        with suppress(psutil.NoSuchProcess):
            each.kill()
    *_, running = moments(log)
    with log.open("a") as file:
        file.writelines(f"killed {server} {worker}\n" for server, by in running if by == worker)


async def test_rollout_keeps_its_bounds_through_crashes_and_its_retry_patches_the_rest(spawn, tmp_path):
    assert sum(1 for block in blocks_in(GUIDE, "python") for line in block.splitlines() if line) < 15
    doomed, survivor = await asyncio.gather(spawn(), spawn())
    (log := tmp_path / "patches").touch()

    async def kill_on_the_way():
        worker = await eventually(lambda: next((by for _, server, by in lines_of(log) if server in BROKEN), None), 90)
        await eventually(lambda: len(lines_of(log)) > 10, 30)
        await doomed.kill()
        crash(worker, log)
        (tmp_path / "killed").touch()

    instead = {"sleep 0.2\n": LOGGED_PATCH, "$ group=": f"$ export ACTIVITY_URL={doomed.url},{survivor.url}; group="}
    async with reading(tmp_path, survivor) as reader, asyncio.TaskGroup() as tasks:
        tasks.create_task(kill_on_the_way())
        await reader.follow(GUIDE, instead)

    assert max(map(len, moments(log))) == 10
    racks = (Counter(int(server[3:]) // 10 for server, _ in running) for running in moments(log))
    assert max(count for each in racks for count in each.values()) <= 2
    did = {what: [server for each, server, _ in lines_of(log) if each == what] for what in ("exit0", "exit1", "killed")}
    assert set(did["exit0"]) == SERVERS and did["killed"]
    with (tmp_path / "rollout.csv").open() as file:
        report = {row["entity"].removeprefix("server="): row["outcome"] for row in csv.DictReader(file)}
    failed = {server for server, outcome in report.items() if outcome == "failed"}
    assert report.keys() == SERVERS and "canceled" in report.values()
    assert len(failed) >= 5 and failed == set(did["exit1"]) <= BROKEN
