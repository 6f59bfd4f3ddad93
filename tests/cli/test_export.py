"""export and import."""

import json
import stat
from pathlib import Path

import pytest

from activity_service.transfer.exporting import export_to
from activity_service.transfer.sections import SECTIONS
from tests.feeds.calls import BRISK, delivered, feed, follow, post, posts_in, standing, who_got
from tests.notifications.receivers import deliveries
from tests.queues.calls import claim, report
from tests.support.faults import FaultyStore
from tests.support.machine import free_port
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, fresh, path, refusal, update
from tests.web.marks import on_one_store

QUICK = {"settle_time": 0.6, "clock_skew": 0.1}
FLAGS = ("--settle-time", 0.6, "--clock-skew", 0.1)
ENTITY = {"exclusive": "host", "data": {"indices": ["host"], "host": "db1", "big": 10**30, "text": "é\u2028"}}


@pytest.mark.parametrize("direction", ["into", "out of"])
async def test_everything_durable_moves_and_works_as_before(cli, serve, store, store_url, other, tmp_path, direction):
    (source_url, source), (target_url, target) = [other, (store_url, store)][:: 1 if direction == "into" else -1]
    old = await serve(source, **QUICK, **BRISK)
    await follow(old, "ann", "bob", "cat")
    for route, body in {
        "users/ann": {"email": "ann@example.org"},
        "values/motd": {"value": [1], "ttl": 500},
        "queues/held": {"paused": True},
        "webhooks/ops": {"url": f"http://127.0.0.1:{free_port()}/", "events": ["request.succeeded"]},
        "monitors/yearly": {"query": "host=db1", "schedule": "@yearly"},
        "sites/acme": {"public": True},
        "templates/generic/json": {"template": "by {{ user }}"},
    }.items():
        await old.put(f"/v1/{route}", json=body)
    await old.post("/v1/feeds/users/cat/controls", json={"app": "wiki"})
    hook = answer(await old.put("/v1/triggers/t", json={"request": {"queue": "q"}, "schedule": "@yearly"}), 201)[
        "hook_url"
    ]
    processed = await delivered(old)
    await old.stop()
    old = await serve(source, followers=False, **QUICK)
    waiting, holder = await post(old, app="wiki"), await create(old, **ENTITY)
    await update(old, await create(old, data={"foreignKeys": ["of"], "of": holder["uuid"]}), state=2)
    await create(old, queue="sync"), await create(old, queue="sync", secrets={"a": 1})
    (job,) = await claim(old, lease=600)

    file = tmp_path / "backup.jsonl"
    assert (await cli("export", "--store", source_url, *FLAGS, file)).exit_code == 0
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert {kind for kind, _ in items_in(file)} == set(SECTIONS) - {
        "gap",
        "member",
        "limit",
        "log",
        "log_chunk",
        "key",
        "role",
        "signing_secret",
    }
    for _ in range(2):
        assert "request 4" in (await cli("import", "--store", target_url, *FLAGS, file)).stdout

    new = await serve(target, **QUICK, **BRISK)
    for route in (
        *(REQUESTS, f"{REQUESTS}?host=db1", f"{path(holder)}/related", f"{path(job)}/history", "/v1/queues"),
        *("/v1/users?email=ann@example.org", "/v1/values/motd", "/v1/sites/acme", "/v1/triggers", "/v1/queues/held"),
        *("/v1/webhooks", "/v1/monitors"),
        *("/v1/feeds/users/cat/controls", "/v1/feeds/users/cat", f"/v1/activities/{processed}"),
    ):
        assert answer(await new.get(route)) == answer(await old.get(route)), route
    told = [[each["id"] for each in await deliveries(api)] for api in (old, new)]
    assert told[0] == told[1] and len(told[0]) == 1
    assert refusal(await new.post(REQUESTS, json=ENTITY), 409, "entity_busy")["holder"] == holder["uuid"]
    refusal(await new.put("/v1/users/bob", json={"email": "ann@example.org"}), 409)
    assert [each["secrets"] for each in await claim(new, limit=5)] == [{"a": 1}]
    answer(await report(new, job, state=2))
    answer(await new.post(hook[hook.index("/v1/") :]), 201)
    await standing(new, waiting)
    assert (await who_got(new, waiting), (await feed(new, "users/bob"))[0]["summary"]) == ("bob", "by ann")
    assert await posts_in(new, "users/bob") == [waiting, processed]

    async def counted_once():
        totals = answer(await new.get("/v1/stats"))["totals"]
        return (totals["created"], totals["succeeded"]) == (5, 2)

    await eventually(counted_once, every=0.2)


def items_in(file):
    """Without tickets, which belong to one store's locks, and without the authors in a history."""
    lines = [json.loads(line) for line in file.read_bytes().splitlines()[1:-1]]
    for line in lines:
        for moment in line["item"].get("history", ()):
            del moment[5:]
    return [(line["kind"], {name: value for name, value in line["item"].items() if name != "ticket"}) for line in lines]


def version_of(file):
    return json.loads(file.read_bytes().splitlines()[0])["version"]


async def test_export_that_the_first_release_would_misread_is_in_format_2(cli, serve, other, store_url, tmp_path):
    source_url, source = other
    file = tmp_path / "backup.jsonl"
    site = answer(await (await serve(source, followers=False)).put("/v1/sites/acme", json={"members_only": True}))
    assert (await cli("export", "--store", source_url, *FLAGS, file)).exit_code == 0
    assert version_of(file) == 2
    assert (await cli("import", "--store", store_url, *FLAGS, file)).exit_code == 0
    assert answer(await (await serve(followers=False)).get("/v1/sites/acme")) == site


async def test_export_in_format_1_opens_whole(cli, serve, store_url, tmp_path):
    """The file is never edited. A later format gets one of its own."""
    kept, again = Path(__file__).with_name("format-1.jsonl"), tmp_path / "again.jsonl"
    assert (await cli("import", "--store", store_url, *FLAGS, kept)).exit_code == 0
    assert (await cli("export", "--store", store_url, *FLAGS, again)).exit_code == 0
    found = items_in(again)
    assert version_of(again) == 1
    assert [item for item in items_in(kept) if item not in found] == []
    api = await serve(followers=False)
    (backup,) = answer(await api.get(f"{REQUESTS}?server=db1&in_flight=true"))["items"]
    assert (backup["progress"], backup["data"]["job"]) == (40, "sauvegarde é")


@pytest.fixture
async def export(cli, serve, other, tmp_path):
    """The lines of an export of one request."""
    url, store = other
    await create(await serve(store, followers=False), **ENTITY)
    await cli("export", "--store", url, *FLAGS, tmp_path / "one.jsonl")
    return (tmp_path / "one.jsonl").read_text("utf-8").split("\n")[:-1]


@on_one_store
async def test_bad_line_is_named_and_nothing_is_imported(cli, api, store_url, export, tmp_path):
    header, request, *rest = export
    file = tmp_path / "edited.jsonl"
    for lines, naming in (
        ([], "line 1: this is not"),
        ([header.replace("1", "4"), request, *rest], "line 1: a later release"),
        ([header, request, "{", *rest], "line 3"),
        ([header, request, request.replace('"db1"', "{}"), *rest], "line 3: data"),
        ([header, request, request.replace('"request"', '"recipe"'), *rest], "line 3: 'recipe'"),
        ([header, request, request.replace("é", "\udce9"), *rest], "line 3: it is not valid UTF-8"),
        ([header, request, *rest[:-1]], "cut short"),
        ([header, request, *rest[1:]], "should end here"),
    ):
        file.write_text("\n".join(lines), "utf-8", "surrogateescape")
        result = await cli("import", "--store", store_url, file)
        assert (result.exit_code, naming in result.stderr) == (1, True), result.stderr
    assert answer(await api.get(REQUESTS))["items"] == []
    for encoding in ("utf-16", "utf-8-sig"):
        file.write_bytes("\r\n".join([*export, "", ""]).encode(encoding))
        assert (await cli("import", "--store", store_url, file)).exit_code == 0
    assert answer(await api.get(REQUESTS))["items"][0]["data"]["text"] == "é\u2028"


@on_one_store
async def test_import_takes_no_entity_from_its_holder_and_undoes_nothing(cli, api, store_url, export, tmp_path):
    holder, imported = await create(api, uuid=fresh(), **ENTITY), json.loads(export[1])["item"]
    blocked = await cli("import", "--store", store_url, tmp_path / "one.jsonl")
    assert (blocked.exit_code, f"line 2: {holder['uuid']}" in blocked.stderr) == (1, True)
    await api.delete(path(holder))
    await cli("import", "--store", store_url, tmp_path / "one.jsonl")
    done = await update(api, imported, state=2)
    await cli("import", "--store", store_url, tmp_path / "one.jsonl")
    assert answer(await api.get(path(imported))) == done


async def test_export_refuses_a_store_that_is_not_there_and_a_file_that_it_cant_write(cli, sqlite_url, tmp_path):
    for url, file, naming in (
        (f"sqlite:///{tmp_path / 'typo.db'}", tmp_path / "out", "no store"),
        (sqlite_url, tmp_path / "missing" / "out", "Can't write"),
        (sqlite_url, sqlite_url.removeprefix("sqlite:///"), "the store itself"),
    ):
        assert naming in (await cli("export", "--store", url, file)).stderr
    assert list(tmp_path.iterdir()) == []


async def test_line_keeps_its_order_and_moves_on(cli, serve, store_url, other, tmp_path):
    source_url, source = other
    old, file = await serve(source, followers=False, **QUICK), tmp_path / "backup.jsonl"
    waiting = [answer(await old.post(f"{REQUESTS}?on_conflict=wait", json=ENTITY), 201) for _ in range(6)]
    assert (await cli("export", "--store", source_url, *FLAGS, file)).exit_code == 0
    assert (await cli("import", "--store", store_url, *FLAGS, file)).exit_code == 0

    new = await serve(followers=False)
    waiting.append(answer(await new.post(f"{REQUESTS}?on_conflict=wait", json=ENTITY), 201))
    await update(new, waiting[0], state=2)
    line = answer(await new.get(f"{path(waiting[0])}/line"))["items"]
    assert [each["uuid"] for each in line] == [each["uuid"] for each in waiting[1:]]
    assert [each["status"] for each in line] == ["waiting"] + ["blocked"] * 5


async def statuses_in_line(api, member):
    return [(each["uuid"], each["status"]) for each in answer(await api.get(f"{path(member)}/line"))["items"]]


async def test_export_while_a_line_moves_has_one_holder(cli, serve, store, other, tmp_path, monkeypatch):
    faulty, file = FaultyStore(store), tmp_path / "backup.jsonl"
    old, exporter = await serve(followers=False, **QUICK), await serve(faulty, followers=False, **QUICK)
    line = [answer(await old.post(f"{REQUESTS}?on_conflict=wait", json=ENTITY), 201) for _ in range(8)]
    walk, moves = faulty.walk, iter(line[:5])

    async def moving_walk(table, *, after, limit):
        """The line moves on between any two rows."""
        if table.name == "request" and after and (holder := next(moves, None)):
            await update(old, holder, state=2)
        return await walk(table, after=after, limit=1)

    monkeypatch.setattr(faulty, "walk", moving_walk)
    await export_to(file, exporter.service, lambda: None)
    assert (await cli("import", "--store", other[0], *FLAGS, file)).exit_code == 0
    new = await serve(other[1], followers=False)
    assert len(answer(await new.get(REQUESTS))["items"]) == 8
    assert await statuses_in_line(new, line[0]) == await statuses_in_line(old, line[0])


async def test_file_with_rivals_for_an_entity_and_an_email_imports_whole(cli, serve, store_url, other, tmp_path):
    """Release 1.1 wrote such files. This one joins the items of two exports that were made at different moments."""
    old, file = await serve(other[1], followers=False, **QUICK), tmp_path / "backup.jsonl"
    job = ENTITY | {"queue": "sync", "max_attempts": 1}
    line = [answer(await old.post(f"{REQUESTS}?on_conflict=wait", json=job), 201) for _ in range(4)]
    await old.put("/v1/users/ann", json={"email": "ops@example.org"})

    async def exported():
        await cli("export", "--store", other[0], *FLAGS, file)
        return {item.get("uuid") or item.get("id"): {"kind": kind, "item": item} for kind, item in items_in(file)}

    early = await exported()
    for holder in line[:2]:
        await update(old, holder, state=2)
    await eventually(lambda: claim(old, lease=600))
    await old.put("/v1/users/ann", json={})
    await old.put("/v1/users/bob", json={"email": "ops@example.org"})
    items = await exported() | {name: early[name] for name in ("ann", line[0]["uuid"], line[1]["uuid"])}
    lines = [
        {"format": "activity-service", "version": 2},
        *items.values(),
        {"kind": "end", "item": {"items": len(items)}},
    ]
    file.write_text("\n".join(map(json.dumps, lines)))

    assert (await cli("import", "--store", store_url, *FLAGS, file)).exit_code == 0
    new = await serve(followers=False)
    assert await statuses_in_line(new, line[0]) == [(each["uuid"], each["status"]) for each in line]
    emails = [answer(await new.get(f"/v1/users/{name}"))["email"] for name in ("ann", "bob")]
    assert emails == [None, "ops@example.org"]
