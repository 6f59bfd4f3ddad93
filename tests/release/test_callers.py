"""Each release's client and commands work against this service."""

import json
import sys
from functools import partial
from pathlib import Path

import pytest

from tests.notifications.conftest import listen, receiver
from tests.notifications.receivers import settled
from tests.queues.calls import claim, report
from tests.support.release import CURRENT
from tests.support.teams import KEYED, root, team
from tests.tracking.calls import REQUESTS, answer, create, listing, path

__all__ = ["listen", "receiver"]

PROGRAM = Path(__file__).with_name("program.py")
LATER_PROGRAM = Path(__file__).with_name("later_program.py")

since_1_1 = pytest.mark.parametrize("release", ["1.1"], indirect=True)


async def test_released_client_works(release, serve):
    api = await serve(api_keys="admin:a")
    await release.python(PROGRAM, env={"ACTIVITY_URL": api.url, "ACTIVITY_KEY": "a"})
    assert answer(await api.get("/v1/values/motd", key="a"))["value"] == 1


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
async def test_program_written_for_the_release_works_with_this_client(api):
    await CURRENT.python(PROGRAM, env={"ACTIVITY_URL": api.url})
    assert answer(await api.get("/v1/values/motd"))["value"] == 1


async def test_released_commands_work(release, api):
    command = partial(release.command, env={"ACTIVITY_URL": api.url})
    holder = await create(api, exclusive="host", data={"indices": ["host"], "host": "db1"})
    run = ("run", "--exclusive", "host=db1", "--", sys.executable, "-c", "print('ran')")

    assert await command(*run, exit_code=75) == ""
    assert holder["uuid"] in await command("list", "host=db1", "--in-flight", "--json")
    assert holder["uuid"] in await command("show", holder["uuid"])
    await command("cancel", holder["uuid"])
    assert answer(await api.get(path(holder)))["outcome"] == "canceled"
    assert "canceled" in await command("watch", holder["uuid"], exit_code=1)
    assert await command(*run) == "ran\n"
    assert "created" in json.loads(await command("stats", "--json"))["totals"]


@since_1_1
async def test_what_the_client_gained_in_1_1_works(release, api, receiver):
    await release.python(LATER_PROGRAM, receiver.url, env={"ACTIVITY_URL": api.url})
    assert [each.json["type"] for each in receiver.received] == ["webhook.test"]


@pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
async def test_program_written_for_1_1_works_with_this_client(api, receiver):
    await CURRENT.python(LATER_PROGRAM, receiver.url, env={"ACTIVITY_URL": api.url})
    assert [each.json["type"] for each in receiver.received] == ["webhook.test"]


@since_1_1
async def test_client_of_1_1_works_in_a_namespace(release, serve, receiver):
    api = await serve(**KEYED)
    member = await team(api, "payments")
    for program in ((PROGRAM,), (LATER_PROGRAM, receiver.url)):
        await release.python(*program, env={"ACTIVITY_URL": member.url, "ACTIVITY_KEY": member.key})
    assert {each["created_by"] for each in await listing(member, REQUESTS)} == {"key:ops"}
    assert await listing(root(api), REQUESTS) == []


@since_1_1
async def test_commands_of_1_1_work_in_a_namespace(release, serve, receiver):
    api = await team(await serve(**KEYED), "payments")
    command = partial(release.command, env={"ACTIVITY_URL": api.url, "ACTIVITY_KEY": api.key})
    secret = json.loads(await command("webhooks", "add", "ops", "--post", receiver.url, "--json"))["secret"]
    job = await create(api, queue="sync", max_attempts=1)
    answer(await report(api, *await claim(api), state=2, error={"code": "io", "details": "Traceback"}))
    (delivery,) = await settled(api)

    assert receiver.received[0].verified(secret)["data"]["uuid"] == job["uuid"]
    assert delivery["id"] in await command("webhooks", "deliveries", "ops", "--json")
    assert job["uuid"] in await command("list", "queue=sync", "--failed", "--json")
    assert "Traceback" in await command("show", job["uuid"])
    assert "failed" in await command("watch", job["uuid"], exit_code=1)
    await command("pause", "sync")
    assert json.loads(await command("retry", job["uuid"], "--json"))["retry_of"] == job["uuid"]
    assert await claim(api) == []
    assert "sync" in await command("queues")
    await command("resume", "sync")
    assert len(await claim(api)) == 1

    await command("monitors", "add", "leap", "host=db1", "--schedule", "0 0 29 2 *", "--timezone", "Europe/Berlin")
    assert "leap" in await command("monitors", "list")
    run = ("run", "--exclusive", "host=db1", "--in-line", "--capture", "--", sys.executable, "-c", "exit('No disk')")
    await command(*run, exit_code=1)
    (failed,) = answer(await api.get("/v1/requests?host=db1"))["items"]
    assert "No disk" in failed["error"]["details"]
