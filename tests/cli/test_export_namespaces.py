"""export and import, with several namespaces."""

import json
from collections import Counter

import pytest

from activity_service.errors import SetupError
from activity_service.store.namespaced import LISTED
from activity_service.transfer.exporting import export_to
from activity_service.transfer.formats import version_for
from activity_service.transfer.importing import check, import_from
from tests.cli.test_export import ENTITY, FLAGS, QUICK, statuses_in_line, version_of
from tests.support.faults import FaultyStore
from tests.support.machine import free_port
from tests.support.teams import KEYED, Member, root, team
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, fresh, listing, path, refusal, update
from tests.web.marks import on_one_store

LINE = [fresh(), fresh()]
ROUTES = (
    *(REQUESTS, f"{REQUESTS}?host=db1", f"{REQUESTS}/{LINE[0]}/history", "/v1/users?email=ann@example.org"),
    *("/v1/values/motd", "/v1/queues/held", "/v1/triggers", "/v1/webhooks", "/v1/monitors"),
    *("/v1/keys", "/v1/roles", "/v1/audit"),
)


async def fill(member):
    """Each namespace gets the same names, uuids, entity and email. Returns a user token."""
    own = member.namespace
    for uuid in LINE:
        answer(await member.post(f"{REQUESTS}?on_conflict=wait", json=ENTITY | {"uuid": uuid, "task_id": own}), 201)
    for route, body in {
        "users/ann": {"email": "ann@example.org", "first_name": own},
        "values/motd": {"value": own},
        "queues/held": {"paused": True},
        "triggers/t": {"request": {"queue": own}, "schedule": "@yearly"},
        "webhooks/ops": {"url": f"http://127.0.0.1:{free_port()}/{own}"},
        "monitors/yearly": {"query": f"host={own}", "schedule": "@yearly"},
        "roles/staff": {"claim": "groups", "value": own, "scopes": ["read"]},
    }.items():
        assert (await member.put(f"/v1/{route}", json=body)).status < 300
    return answer(await member.post("/v1/tokens", json={"sub": "ann", "topics": ["value:motd"]}), 201)["token"]


async def shown(api, namespace):
    return [answer(await root(api, namespace).get(route)) for route in ROUTES]


async def names_in(api):
    return {each["name"]: each["enabled"] for each in await listing(root(api), "/v1/namespaces")}


async def test_whole_store_moves_with_one_walk_of_each_table(cli, serve, store, other, tmp_path):
    faulty, file = FaultyStore(store), tmp_path / "backup.jsonl"
    old = await serve(faulty, followers=False, **QUICK, **KEYED)
    members = [await team(old, name) for name in ("default", "pay", "ship")]
    tokens = [await fill(member) for member in members]
    await root(old).put("/v1/namespaces/closed", json={"enabled": False})
    catch_up = old.service.reader.catch_up

    async def catch_up_uncounted():
        await catch_up()
        faulty.calls.clear()

    old.service.reader.catch_up = catch_up_uncounted
    await export_to(file, old.service, lambda: None)
    walks = Counter(call.table.name for call in faulty.calls if call.operation == "walk" and not call.after)
    assert (set(walks.values()), LISTED.name in walks, version_of(file)) == ({1}, True, 3)

    for _ in range(2):
        assert "namespace 3" in (await cli("import", "--store", other[0], *FLAGS, file)).stdout
    new = await serve(other[1], followers=False, **KEYED)
    assert await names_in(new) == {"closed": False, "default": True, "pay": True, "ship": True}
    for member, token in zip(members, tokens, strict=True):
        assert await shown(new, member.namespace) == await shown(old, member.namespace)
        moved = member.at(new)
        assert answer(await moved.get("/v1/values/motd", key=token))["value"] == member.namespace
        assert answer(await moved.get("/v1/stats"))["totals"]["created"] == 2
        await update(moved, {"uuid": LINE[0]}, state=2)
        assert await statuses_in_line(moved, {"uuid": LINE[1]}) == [(LINE[1], "waiting")]

    refused = await cli("import", "--store", other[0], "--namespace", "all", file)
    assert (refused.exit_code, "has 4 namespaces" in refused.stderr, "all" in await names_in(new)) == (1, True, False)


async def test_one_namespace_moves_under_its_own_name_or_another(cli, serve, store_url, other, tmp_path):
    old, file = await serve(other[1], followers=False, **QUICK, **KEYED), tmp_path / "pay.jsonl"
    pay = await team(old, "pay")
    await fill(pay), await fill(await team(old, "ship")), await fill(root(old))
    for name, code in (("typo", 1), ("Pay", 2), ("", 2), ("pay", 0)):
        assert (await cli("export", "--store", other[0], *FLAGS, "--namespace", name, file)).exit_code == code
    assert {json.loads(line)["namespace"] for line in file.read_bytes().splitlines()[1:-1]} == {"pay"}

    for flags in (("--namespace", "billing"), ("--namespace", "default"), ()):
        assert (await cli("import", "--store", store_url, *FLAGS, *flags, file)).exit_code == 0
    new = await serve(followers=False, **KEYED)
    assert list(await names_in(new)) == ["billing", "default", "pay"]
    for name in await names_in(new):
        assert await shown(new, name) == await shown(old, "pay")
    refusal(await Member(new, "billing", pay.key).get(REQUESTS), 403, "wrong_namespace")
    secret = answer(await root(new, "billing").post("/v1/keys/ops/rotate"))["secret"]
    answer(await Member(new, "billing", secret).get(path({"uuid": LINE[0]})))


@pytest.fixture
def file_of(tmp_path):
    def write(*items, version=3):
        """Each item is its kind, its namespace and its fields."""
        lines = [{"kind": kind, "namespace": namespace, "item": item} for kind, namespace, item in items]
        whole = (
            {"format": "activity-service", "version": version},
            *lines,
            {"kind": "end", "item": {"items": len(lines)}},
        )
        (file := tmp_path / "written.jsonl").write_text("\n".join(map(json.dumps, whole)))
        return file

    return write


def record(name="a", **fields):
    return {"version": 1, "name": name, **fields}


KEY = record(scopes=["read"], hash="0" * 64)
SHARE = {"minute": 1, "shard": 0, "counts": [1, {"\0pay\0q": {"created": 1}}]}


def test_item_that_would_break_a_namespace_or_reach_into_another_is_refused(file_of):
    for naming, version, *item in (
        ("not a namespace's name", 3, "value", "a\0b", record(value=1)),
        ("can't be an item of", 3, "namespace", "pay", record("ship")),
        ("can't be an item of", 3, "namespace", "default", record("default")),
        ("ttl", 3, "namespace", "a", record(ttl=5)),
        ("not a name", 3, "key", "default", KEY | {"name": "\0pay\0a"}),
        ("scopes", 3, "key", "pay", KEY | {"scopes": ["root"]}),
        ("hash", 3, "key", "pay", KEY | {"hash": ""}),
        ("times", 3, "key", "pay", KEY | {"until": 2**62}),
        ("scopes", 3, "role", "pay", record(claim="groups", value="a", scopes=[])),
        ("secret", 3, "signing_secret", "pay", record("tokens", secret="")),
        ("format 2", 2, "key", "default", KEY),
        ("format 2", 2, "value", "pay", record(value=1)),
        ("which the file doesn't have", 2, "share", "default", SHARE),
        ("belongs to no namespace", 3, "share", "pay", SHARE),
    ):
        with pytest.raises(SetupError, match=f"line 2: .*{naming}"):
            check(file_of(item, version=version))


async def test_nul_in_a_file_leads_into_no_other_namespace(cli, serve, store_url, file_of, tmp_path):
    await team(await serve(followers=False, **KEYED, **QUICK), "pay")
    before, after, into = tmp_path / "before", tmp_path / "after", "\0pay\0"
    await cli("export", "--store", store_url, *FLAGS, "--namespace", "pay", before)
    file = file_of(
        ("statistic", "default", {"queue": into, "step": "day", "start": 0, "counts": {"created": 7}}),
        ("reader", "default", {"source": f"{into}user:ann", "reader": "bob", "stamp": 1}),
        ("run", "default", {"monitor": f"{into}id", "created": 1, "uuid": "u"}),
        ("template", "default", {"version": 1, "format": f"{into}json", "type": "a", "template": "x"}),
        version=2,
    )
    for flags in ((), ("--namespace", "ship")):
        assert "4 items" in (await cli("import", "--store", store_url, *FLAGS, *flags, file)).stdout
    await cli("export", "--store", store_url, *FLAGS, "--namespace", "pay", after)
    assert after.read_text() == before.read_text()


@on_one_store
async def test_limit_and_an_unfinished_upgrade_refuse_before_any_write(serve, store, file_of, monkeypatch):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False, **KEYED)
    await root(api).put("/v1/namespaces/first")

    async def refused(naming, file, into=None):
        swaps = faulty.count("swap")
        with pytest.raises(SetupError, match=naming):
            await import_from(check(file, into), api.service, lambda: None)
        assert faulty.count("swap") == swaps

    async def read_format():
        return faulty.format

    await refused("1,001 namespaces", file_of(*(("value", f"n{at}", record(value=1)) for at in range(1000))))
    monkeypatch.setattr(faulty, "format", faulty.format - 1)
    monkeypatch.setattr(faulty, "read_format", read_format)
    value = "value", "default", record(value=1)
    await refused("This import needs a finished upgrade.*migrate --finish", file_of(value))
    await refused("migrate --finish", file_of(value, version=1), "pay")
    assert await import_from(check(file_of(value, version=2), "default"), api.service, lambda: None) == {"value": 1}


async def test_running_instance_makes_the_overdue_run_of_an_imported_namespace(cli, serve, store_url, file_of):
    api = await serve(**KEYED, **QUICK)
    trigger = record(request={"queue": "q"}, schedule="@yearly", due=1)
    padding = [("value", "pay", record(f"v{at}", value=1)) for at in range(100)]
    file = file_of(("trigger", "pay", trigger), *padding, ("namespace", "pay", record("pay")))
    assert (await cli("import", "--store", store_url, *FLAGS, file)).exit_code == 0
    (run,) = await eventually(lambda: listing(root(api, "pay"), REQUESTS))
    assert run["created_by"] == "trigger:a"


def test_format_is_the_oldest_that_holds_an_item():
    moment = [1, 2, 0, None, None]
    for version, kind, item in (
        (1, "request", {"history": [moment, [*moment, None]]}),
        (2, "request", {"history": [[*moment, None]], "work": {"attempts": [{"number": 1}]}}),
        (2, "webhook", {"subscriptions": [{"start": {"stamp": 1}}]}),
        (3, "request", {"history": [moment, [*moment, "key:ci"]]}),
        (3, "request", {"created_by": "key:ci"}),
        (3, "request", {"ended_by": "service"}),
        (3, "request", {"work": {"attempts": [{"number": 1}, {"later": 1}]}}),
        (3, "pause", {"name": "q", "later": 1}),
        (3, "audit", {}),
    ):
        assert version_for(kind, json.dumps(item).encode()) == version, item
