import json
import re
import sys

import pytest

from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, fresh, listing, path, read
from tests.web.marks import on_one_store

HOSTILE = "\x1b]0;owned\x07\x9b2J\u202e[/b]"
ERROR = {"code": "KeyError", "message": "KeyError: 'address'", "details": "Traceback:\n  in send\nKeyError: 'address'"}
TERMINAL = {"FORCE_COLOR": "1", "TERM": "xterm"}


@pytest.fixture
def call(cli, api):
    return lambda command, *arguments, **options: cli(command, "--url", api.url, *arguments, **options)


async def attempt(api, queue, error=ERROR, worker="w1", delay=0):
    (job,) = answer(await api.post(f"/v1/queues/{queue}/claim", json={"worker": worker}))["items"]
    headers = {"Lease-Token": job["lease"]["token"]}
    return answer(await api.post(f"{path(job)}/release", json={"error": error, "delay": delay}, headers=headers))


async def failed(api, queue="emails", **fields):
    await create(api, queue=queue, max_attempts=1, **fields)
    return await attempt(api, queue)


async def test_list_shows_failures_with_their_queue_entity_and_error(api, call):
    job = await failed(api, exclusive="to.name", data={"to": {"name": "ann"}})
    await create(api, state=2)
    (row,) = (await call("list", "--failed")).stdout.splitlines()[2:]
    assert re.fullmatch(
        rf"{job['uuid']} +failed .* emails +to.name=ann +KeyError: 'address' \(attempts_exhausted\) *", row
    )
    assert (await call("list", "--failed", "queue=other")).stdout == ""


@on_one_store
async def test_show_gives_attempts_their_traceback_and_the_next_attempt(api, call):
    job = await create(api, queue="emails")
    await attempt(api, "emails")
    job = await attempt(api, "emails", worker="w2", delay=600)
    shown = (await call("show", job["uuid"])).stdout
    assert re.search(rf"(?s)^Status +waiting.*next_attempt +{re.escape(job['next_attempt'])}.* w1 .* w2 ", shown)
    assert shown.endswith(f"Details of attempts 1, 2\n{ERROR['details']}\n")
    assert len(json.loads((await call("show", job["uuid"], "--json")).stdout)["attempts"]) == 2


@on_one_store
@pytest.mark.parametrize("columns", ["60", "140"])
async def test_terminal_gets_whole_uuids_and_none_of_a_users_control_codes(api, call, columns):
    data = {"indices": ["a"], "a": HOSTILE * 9, HOSTILE: 1}
    job = await create(api, queue="[b]\u202e", max_attempts=1, display_message=HOSTILE * 9, data=data, progress=5)
    await attempt(api, job["queue"], dict.fromkeys(ERROR, HOSTILE), "[/b]\u202e")
    for command in (["list"], ["show", job["uuid"]], ["watch", job["uuid"]], ["retry", job["uuid"]], ["queues"]):
        output = (await call(*command, env=TERMINAL | {"COLUMNS": columns})).output
        assert not re.search("\x1b]|[\x07\x9b\u202e]", output)
        assert ("[b]" if command == ["queues"] else job["uuid"]) in output, output


async def test_retry_by_a_query_counts_asks_and_is_safe_to_repeat(api, call):
    jobs = [await failed(api) for _ in range(10)]
    await failed(api, "other"), await create(api, state=2, error=ERROR)
    for reply in ("n\n", ""):
        declined = await call("retry", "--failed", input=reply)
        assert (declined.exit_code, "Retry 11 requests?" in declined.stderr, "--yes" in declined.stderr) == (
            1,
            True,
            True,
        )
    assert await listing(api, "/v1/requests", {"in_flight": "true"}) == []
    assert "Retried 10 of 10." in (await call("retry", "queue=emails", input="y\n")).stderr
    again = json.loads((await call("retry", "queue=emails", "--yes", "--json")).stdout)
    made = await listing(api, "/v1/requests", {"in_flight": "true"})
    assert {each["uuid"] for each in again} == {each["uuid"] for each in made}
    assert sorted(each["retry_of"] for each in made) == sorted(job["uuid"] for job in jobs)


@on_one_store
async def test_refused_retry_names_the_flag_and_does_not_hold_up_the_rest(api, call):
    secret, plain = await failed(api, secrets={"a": 1}), await failed(api)
    result = await call("retry", "queue=emails", "--yes")
    assert (result.exit_code, plain["uuid"] in result.stdout) == (75, True)
    assert re.search(f"{secret['uuid']}: .*--secrets", result.stderr)
    assert (await call("retry", secret["uuid"], "--secrets", "-", input="[]")).exit_code == 2
    retried = await call("retry", secret["uuid"], "--secrets", "-", "--json", input='{"a": 2}')
    assert json.loads(retried.stdout)["retry_of"] == secret["uuid"]


async def test_cancel_by_a_query_touches_only_what_it_finds_in_flight(api, call):
    done, going, other = await failed(api), await create(api, queue="emails"), await create(api, queue="other")
    for mistake in (["limit=1"], [other["uuid"], "queue=emails"]):
        assert (await call("cancel", *mistake, "--yes")).exit_code == 2
    assert (await call("cancel", "queue=emails", "--yes")).stdout == f"Canceled {going['uuid']}.\n"
    assert [(await read(api, each))["status"] for each in (done, going, other)] == ["failed", "canceled", "waiting"]
    assert (await call("cancel", fresh(), other["uuid"])).exit_code == 66
    assert (await read(api, other))["status"] == "canceled"


async def test_queues_pause_and_resume(api, call):
    await create(api, queue="emails")
    assert (await call("pause", "emails")).stdout == "Paused emails: 1 ready, 0 delayed, 0 running.\n"
    assert (await call("queues")).stdout.splitlines()[2].split()[:5] == ["emails", "paused", "1", "0", "0"]
    await call("resume", "emails")
    assert [each["paused"] for each in json.loads((await call("queues", "--json")).stdout)] == [False]


@on_one_store
async def test_messages_name_flags(serve, cli):
    url = (await serve(api_keys="read:r")).url
    for flag, arguments in (
        ("--key", ["list"]),
        ("--key", ["list", "--key", "wrong"]),
        ("admin as --key", ["pause", "emails", "--key", "r"]),
        ("--from", ["stats", "--key", "r", "--from", "soon"]),
    ):
        told = (await cli(*arguments, "--url", url)).stderr
        assert flag in told and "Authorization" not in told


@on_one_store
async def test_watch_notices_a_lease_that_runs_out(api, launch):
    job = await create(api, queue="emails")
    watcher = await launch([sys.executable, "-m", "activity_service", "watch", "--url", api.url], 0, ready=False)
    await eventually(lambda: job["uuid"] in watcher.log, timeout=30)
    await api.post("/v1/queues/emails/claim", json={"lease": 1})
    await eventually(lambda: re.findall(r"waiting|running", watcher.log)[:3] == ["waiting", "running", "waiting"])


@on_one_store
async def test_repeated_retry_or_cancel_says_that_it_changed_nothing(api, call, cli, proxy):
    jobs = [(await failed(api))["uuid"] for _ in range(3)]
    proxy.losses = ["POST"]
    assert (await cli("retry", "--url", proxy.url, jobs[0])).stdout.startswith(f"Retried {jobs[0]} as")
    assert (await call("retry", jobs[0])).stdout.startswith(f"{jobs[0]} was retried before")
    assert "Retried 2 of 3. 1 had been retried before." in (await call("retry", "--failed", "--yes")).stderr
    again = await call("retry", "--failed", "--yes")
    assert (again.exit_code, "Retried 0 of 3." in again.stderr, again.stdout.count("before")) == (0, True, 3)
    first, second = [(await create(api))["uuid"] for _ in range(2)]
    assert (await call("cancel", first)).stdout == f"Canceled {first}.\n"
    assert "Canceled 1 of 2. 1 had been canceled before." in (await call("cancel", first, second)).stderr


@on_one_store
async def test_retry_refuses_failed_beside_another_outcome(call):
    refused = await call("retry", "--failed", "outcome=canceled", "--yes")
    assert (refused.exit_code, "--failed" in refused.stderr) == (2, True)
