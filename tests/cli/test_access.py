"""The commands for namespaces, keys, roles and the audit, and the others in a namespace."""

import json
import re
import sys

import pytest

from tests.release.test_wrapper import FILE
from tests.support.machine import free_port
from tests.support.teams import KEYED, Member, root, team
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, create, listing
from tests.web.marks import on_one_store
from tests.wrapper.conftest import listen, upstream
from tests.wrapper.servers import ended, uuid_of

__all__ = ["listen", "upstream"]


@pytest.fixture
def call(cli):
    """Runs a command line as a member."""
    return lambda member, line: cli(*line.split(), env={"ACTIVITY_URL": member.url, "ACTIVITY_KEY": member.key})


async def test_team_is_set_up_and_the_audit_says_by_whom(serve, call):
    api = await serve(**KEYED, followers=False)
    admin = root(api, "payments")
    assert "/ns/payments" in (await call(root(api), "namespaces add payments")).stdout
    added = await call(admin, "keys add [b]ci --scope write --scope work --expires 2099-06-01")
    assert re.fullmatch(r"ask_payments_\w+\n", added.stdout)
    ci = Member(api, "payments", added.stdout.strip())
    job = await create(ci)
    await call(admin, f"cancel {job['uuid']}")
    shown = (await call(ci, f"show {job['uuid']}")).stdout
    assert re.search(r"(?s)created_by +key:\[b]ci.*ended_by +root:1.* By.*key:\[b]ci.*root:1", shown), shown

    await call(admin, "keys disable [b]ci")
    assert re.search(r"\[b]ci +disabled +write, work +root:1 .*2099-06-01T", (await call(admin, "keys")).stdout)
    again = await call(admin, "keys add [b]ci --scope read")
    assert (again.stdout, "is disabled, with read. Its secret is unchanged" in again.stderr) == ("", True)
    assert "the key '[b]ci' is disabled" in (await call(ci, "list")).stderr
    await call(admin, "keys enable [b]ci")
    assert (await call(ci, "list")).exit_code == 0
    rotated = Member(api, "payments", (await call(admin, "keys rotate [b]ci --overlap 0")).stdout.strip())
    assert [(await call(each, "list")).exit_code for each in (ci, rotated)] == [77, 0]

    await call(admin, "roles add staff --claim groups --value pay --scope write")
    assert (await call(admin, "roles")).stdout.splitlines()[2].split() == ["staff", "groups", "pay", "write"]
    for line in ("roles remove staff", "keys remove [b]ci"):
        assert [(await call(admin, line)).exit_code for _ in range(2)] == [0, 66]
        assert (await call(admin, f"{line.split()[0]} --json")).stdout == "[]\n"
    latest = json.loads((await call(admin, "audit --limit 2 --json")).stdout)
    assert [each["action"] for each in latest] == ["key.delete", "role.delete"]
    assert re.search(rf"root:1 +request.cancel +{job['uuid']} +127.0.0.1", (await call(admin, "audit")).stdout)


@on_one_store
async def test_refusals_say_what_to_change(serve, call, store, monkeypatch):
    async def refused(member, line, code, naming):
        result = await call(member, line)
        assert (result.exit_code, naming in result.stderr, result.stdout) == (code, True, ""), result.stderr
        assert not re.search("Authorization|/v1/", result.stderr)

    await refused(root(await serve(followers=False)), "keys add a --scope read", 75, "root key in ACTIVITY_API_KEYS")
    api = await serve(**KEYED, followers=False)
    ops, reader = await team(api, "payments"), await team(api, "payments", "read", name="reader")
    outside = Member(api, "default", ops.key)
    await refused(outside, "list", 77, "End it with /ns/payments")
    for member in (ops, outside):
        await refused(member, "namespaces", 77, "needs a root key")
    for line in ("keys", "roles", "audit"):
        await refused(reader, line, 77, "the scope admin")
    await refused(ops, "keys add a --scope read --expires soon", 2, "--expires: 'soon'")
    await refused(root(api), "namespaces add Pay", 2, "a-z")
    await refused(root(api), "namespaces enable typo", 66, "no namespace 'typo'")
    await refused(root(api, "typo"), "keys add a --scope read", 66, "`namespaces add`")
    for line in ("disable", "add"):
        assert "payments is disabled" in (await call(root(api), f"namespaces {line} payments")).stdout
    await refused(ops, "list", 77, "`namespaces enable`")
    await call(root(api), "namespaces enable payments")
    assert re.search("(?s)default +enabled.*payments +enabled", (await call(root(api), "namespaces")).stdout)

    async def read_format():
        return store.format

    monkeypatch.setattr(store, "format", store.format - 1)
    monkeypatch.setattr(store, "read_format", read_format)
    await refused(root(api), "namespaces add later", 75, "This needs a finished upgrade")


@on_one_store
async def test_run_and_watch_use_several_urls_with_a_prefix_until_the_key_is_removed(serve, launch):
    api = await serve(**KEYED)
    ci = await team(api, "payments", "write", name="ci")
    urls = f"http://127.0.0.1:{free_port()}/ns/payments,{ci.url}/"

    def start(*line):
        command = [sys.executable, "-m", "activity_service", *line]
        return launch(command, 0, {"ACTIVITY_URL": urls, "ACTIVITY_KEY": ci.key}, ready=False)

    watcher = await start("watch")
    runner = await start("run", "--exclusive", "host=db1", "--heartbeat", "4", "--", "sleep", "600")
    await eventually(lambda: "running" in watcher.log, timeout=60)
    assert [each["created_by"] for each in await listing(ci, REQUESTS)] == ["key:ci"]
    assert await listing(root(api), REQUESTS) == []
    await root(api, "payments").delete("/v1/keys/ci")
    assert (await watcher.exited(), await runner.exited()) == (77, 143)
    assert all("does not accept this key" in each.log for each in (watcher, runner))


@on_one_store
async def test_wrapper_tracks_in_the_namespace_of_its_url(serve, launch, upstream, tmp_path):
    api = await serve(**KEYED)
    own = await team(api, "payments", "write", "work")
    (file := tmp_path / "wrapper.toml").write_text(FILE.replace("UPSTREAM", upstream.url))
    port, probes = free_port(), free_port()
    flags = ["--key", own.key, "--port", str(port), "--metrics-port", str(probes)]
    refused = await launch(
        [sys.executable, "-m", "activity_service", "wrap", file, "--url", api.url, *flags], 0, ready=False
    )
    assert (await refused.exited(), "End it with /ns/payments" in refused.log) == (77, True)
    wrapper = await launch([sys.executable, "-m", "activity_service", "wrap", file, "--url", own.url, *flags], probes)
    uuid = uuid_of(await wrapper.post(f"http://127.0.0.1:{port}/servers/db1/tasks"))
    upstream.tasks[0]["status"] = "done"
    assert (await ended(own, uuid))["outcome"] == "succeeded"
