"""Groups, slots and queues' limits, as a shell script uses them."""

import csv
import io
import json
import sys
from datetime import UTC, datetime, timedelta

import pytest

from tests.client.conftest import client, release
from tests.client.test_groups import RACK, first_of
from tests.support.waiting import eventually
from tests.tracking.calls import fresh
from tests.web.marks import on_one_store

__all__ = ["client", "release"]


@pytest.fixture
def call(cli, api):
    return lambda *arguments: cli(*arguments, env={"ACTIVITY_URL": api.url})


@pytest.fixture
def start(launch):
    def started(api, *arguments):
        command = [sys.executable, "-m", "activity_service", *arguments]
        return launch(command, 0, {"ACTIVITY_URL": api.url}, ready=False)

    return started


@on_one_store
async def test_script_runs_members_in_their_turn_and_hears_that_the_group_failed(api, client, call, start):
    group = (await call("groups", "start", "--max-running", 1, "--message", "Patch", "--data", "job=patch")).stdout[:-1]
    holder, watcher = await client.create(**RACK), await start(api, "watch")
    slot = ("--exclusive", "rack=r1", "--concurrency", "rack=r1", "--max", "1")
    hasty = await start(api, "run", *slot, "--wait", "0", "--", "echo", "ran")
    assert (await hasty.exited(), hasty.log) == (75, "Error: No slot was free after 0 s in line.\n")
    patient = await start(api, "run", "--parent", group, *slot, "--", "sh", "-c", "echo ran; exit 3")
    member = await first_of(lambda: client.members(group))
    shown = (await call("show", member.uuid)).stdout
    assert "number 1 in line for a slot of rack=r1" in shown and group in shown
    await eventually(lambda: "Patch\t0 of 1 succeeded, 1 in flight, not sealed" in watcher.log)
    assert (await call("groups", "seal", group)).exit_code == 0 and patient.log == ""
    await client.cancel(holder.uuid)
    assert (await patient.exited(), patient.log) == (3, "ran\n")
    sealed = await call("groups", "seal", group, "--wait")
    assert sealed.exit_code == 1 and "0 of 1 succeeded, 1 failed. members_failed" in sealed.stdout
    assert "0 of 1 succeeded, 1 failed" in (await call("show", group)).stdout
    assert group in (await call("list", "job=patch")).stdout
    await eventually(lambda: f"{group}\tfailed" in watcher.log)
    assert holder.uuid in watcher.log and member.uuid not in watcher.log


@pytest.mark.parametrize("release", ["1.0", "1.1"], indirect=True)
async def test_watch_works_on_a_release_without_groups(release, start, tmp_path):
    async with release.serving(f"sqlite:///{tmp_path / 'activity.db'}") as old:
        uuid, watcher = (await old.post("/v1/requests", json={})).json["uuid"], await start(old, "watch")
        await eventually(lambda: uuid in watcher.log, 30)


async def test_group_that_a_query_finds_is_retried_and_canceled_in_place_of_its_members(client, call):
    async with client.group(max_running=1) as group:
        members = await group.add_many([{"queue": "patch"}] * 2)
    for uuid in members:
        await client.update(uuid, state=2, outcome="failed")
    await client.wait(group.uuid, 30)
    [again] = json.loads((await call("retry", "--failed", "--yes", "--json")).stdout)
    assert (again["retry_of"], again["group"]["max_running"]) == (group.uuid, 1)

    async def retries():
        found = json.loads((await call("list", "--parent", again["uuid"], "--in-flight", "--json")).stdout)
        return len(found) == 2 and len({each["status"] for each in found}) == 2 and found

    found = await eventually(retries, 30)
    assert {each["retry_of"] for each in found} == set(members)
    blocked = next(each["uuid"] for each in found if each["status"] == "blocked")
    assert f"in line for a slot of group {again['uuid']}" in (await call("show", blocked)).stdout
    assert (await call("cancel", "in_flight=true", "--yes")).stdout == f"Canceled {again['uuid']}.\n"
    assert (await call("groups", "seal", again["uuid"], "--wait")).exit_code == 1


@on_one_store
async def test_csv_has_every_member_with_its_durations_and_no_formula(client, call):
    formulas = ["=1", "+1", "-1", "@a", "  =1", "\uff1d1", "\uff0b1", "\uff0d1", "\uff20a", "\u3000\u200b=1", "\xa0=1"]
    cells = {text: f"'{text}" for text in formulas} | {"\t=1": r"\t=1", "\r\n=1": r"\r\n=1", "a; =1": "a;' =1"}
    cells |= {'a-b, "c"': 'a-b, "c"'}
    earlier = datetime.now(UTC) - timedelta(hours=1)
    async with client.group() as group:
        for text in cells:
            await group.add(state=2, display_message=text, error={"code": "x", "message": text}, created=earlier)
        await group.add_many([{"state": 2}] * 100)
    await client.wait(group.uuid, 30)

    async def rows(*arguments):
        return list(csv.DictReader(io.StringIO((await call("list", "--csv", *arguments)).stdout)))

    failed = await rows("--parent", group.uuid, "--failed")
    assert [(row["display_message"], row["error_message"]) for row in failed] == [(it, it) for it in cells.values()]
    assert all(row["outcome"] == "failed" and 3600 <= float(row["total_seconds"]) < 3700 for row in failed)
    assert [len(await rows("--parent", group.uuid, *more)) for more in ((), ("--limit", 3))] == [100 + len(cells), 3]
    [own] = await rows(",members=false")
    assert (own["members_succeeded"], own["members_failed"]) == ("100", str(len(cells)))
    assert float(own["wait_seconds"]) + float(own["run_seconds"]) == pytest.approx(
        float(own["total_seconds"]), abs=0.01
    )


async def test_limits_of_a_queue_are_set_shown_and_removed_one_by_one(call):
    await call("limit", "sync", "--max-running", 10, "--rate", "100/60")
    assert "10 at once, 100 in 60 s" in (await call("queues", "sync")).stdout
    assert (await call("limit", "sync", "--max-running", "none")).stdout == "Limits of sync: 100 in 60 s.\n"
    assert (await call("limit", "sync", "--rate", "none")).stdout == "Limits of sync: none.\n"


@on_one_store
async def test_bad_input_names_its_flag(client, call):
    plain = (await client.create()).uuid
    for code, cause, *arguments in (
        (2, "--max-running or --rate", "limit", "sync"),
        (2, "like 100/60", "limit", "sync", "--rate", "100"),
        (2, "--rate: ", "limit", "sync", "--rate", "0/60"),
        (2, "--max-running: ", "limit", "sync", "--max-running", 1001),
        (2, "--stop-after: ", "groups", "start", "--stop-after", 0),
        (2, "is no group", "groups", "seal", plain, "--wait"),
        (2, "is no group", "list", "--parent", plain),
        (66, "", "list", "--parent", fresh(), "--csv"),
        (2, "--parent goes only", "list", "--parent", plain, "rack=r1"),
        (2, "not both", "list", "--csv", "--json"),
        (2, "go together", "run", "--max", 2, "true"),
        (2, "--parent is empty", "run", "--parent", "", "true"),
        (2, "without its slot", "run", "--parent", plain, "--anyway", "true"),
    ):
        result = await call(*arguments)
        assert (result.exit_code, result.stdout, cause in result.stderr) == (code, "", True), result.stderr
