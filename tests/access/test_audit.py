import json

import pytest
from structlog.testing import capture_logs

from activity_service.journal.tables import AUDIT
from activity_service.tracking.tables import REQUEST
from tests.notifications.receivers import QUICK
from tests.queues.calls import claim, report
from tests.support.faults import FaultyStore
from tests.support.teams import KEYED, root, team
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, listing, path, read, refusal, update

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)

HOST = {"exclusive": "host", "data": {"host": "db1"}}


async def trail(member, limit=100):
    entries = await listing(member, "/v1/audit", {"limit": limit})
    return [(each["by"], each["action"], each["subject"]) for each in reversed(entries)]


async def authors(member, record):
    record, history = await read(member, record), await listing(member, f"{path(record)}/history")
    return record["created_by"], record["ended_by"], [each["by"] for each in history]


async def test_request_says_who_wrote_each_version(serve):
    api = await serve(**KEYED)
    ops, worker = await team(api, "pay"), await team(api, "pay", "work", name="worker")
    holder = await create(ops, **HOST, created_by="key:someone")
    job = answer(await root(api, "pay").post(f"{REQUESTS}?on_conflict=wait", json=HOST | {"queue": "q"}), 201)
    await update(ops, holder, state=2, ended_by="key:someone")
    (held,) = await claim(worker, "q", wait=30)
    answer(await report(worker, held, state=2))
    assert await authors(ops, holder) == ("key:ops", "key:ops", ["key:ops"] * 2)
    assert await authors(ops, job) == ("root:1", "key:worker", ["root:1", "service", "key:worker", "key:worker"])
    assert await authors(ops, await create(ops, timeout=0)) == ("key:ops", "service", ["key:ops", "service"])


@on_one_store
async def test_open_service_names_nobody(api):
    record = await update(api, await create(api), state=2, outcome="canceled")
    assert await authors(api, record) == (None, None, [None, None])
    assert await trail(api) == [(None, "request.cancel", record["uuid"])]


async def test_audit_has_each_action_once_and_no_secret(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock, access_log=True, **KEYED)
    expected = [("root:1", "namespace.create", "pay"), ("root:1", "key.create", "ops")]
    with capture_logs() as lines:
        ops, secrets = await team(api, "pay"), ["hunter2"]
        for kind, route, subject, body in (
            ("key", "keys/k", "k", {"scopes": ["read"]}),
            ("role", "roles/r", "r", {"claim": "sub", "value": "ann", "scopes": ["read"]}),
            ("trigger", "triggers/t", "t", {"request": {"queue": "q", "secrets": {"password": "hunter2"}}}),
            ("webhook", "webhooks/w", "w", {"url": "http://ann:hunter2@127.0.0.1/", "enabled": False}),
            ("monitor", "monitors/m", "m", {"query": "job=x", "schedule": "0 0 1 1 *"}),
            ("template", "templates/a/json", "json:a", {"template": "a"}),
        ):
            made = answer(await ops.put(f"/v1/{route}", json=body), 201)
            secrets += [made[name][-30:] for name in ("secret", "hook_url") if name in made]
            answer(await ops.put(f"/v1/{route}", json=body))
            refusal(await ops.put(f"/v1/{route}", json=body, headers={"If-Match": '"9"'}), 412)
            rotated = (await ops.post(f"/v1/{route}/rotate")).status == 200
            await ops.delete(f"/v1/{route}")
            verbs = ("create", "update", *["rotate"] * rotated, "delete")
            expected += [("key:ops", f"{kind}.{verb}", subject) for verb in verbs]

    for paused in (True, True, False):
        await ops.put("/v1/queues/q", json={"paused": paused})
    job = await create(ops, queue="q", **HOST)
    for _ in range(2):
        await update(ops, job, state=2, outcome="canceled", error={"code": "replaced"})
        retry = (await ops.post(f"{path(job)}/retry")).json
    await ops.post(f"{REQUESTS}?on_conflict=replace", json=HOST)
    await ops.delete(path(job))
    clock.advance(60 * 86400)
    trigger = answer(await ops.put("/v1/triggers/t", json={"request": {"queue": "q"}}), 201)
    await ops.post("/v1/triggers/t/run")
    await api.post(trigger["hook_url"])
    expected += [("key:ops", action, "q") for action in ("queue.pause", "queue.resume")]
    expected += [
        ("key:ops", f"request.{verb}", of["uuid"])
        for verb, of in (("cancel", job), ("retry", job), ("replace", retry), ("delete", job))
    ]
    recent = [("key:ops", "trigger.create", "t"), ("key:ops", "trigger.run", "t"), ("trigger:t", "trigger.run", "t")]

    assert await trail(ops) == await trail(ops, limit=7) == expected + recent
    assert await trail(root(api)) == []
    entries = await listing(ops, "/v1/audit")
    assert {each["peer"] for each in entries} == {"127.0.0.1"}
    assert {(line["namespace"], line["by"]) for line in lines if line["event"] == "Call"} >= {("pay", "key:ops")}
    told = json.dumps([entries, lines]) + (await root(api).get("/metrics")).text
    assert [secret for secret in (*secrets, ops.key) if secret in told] == []
    clock.advance(31 * 86400)
    assert await trail(ops) == recent


async def test_follower_stores_the_entry_of_a_writer_that_could_not_and_none_for_a_write_that_failed(serve, store):
    faulty = FaultyStore(store)
    writer = await serve(faulty, followers=False, **QUICK, **KEYED)
    ops = await team(writer, "pay")
    kept, canceled = await create(ops), await create(ops)
    before = await trail(ops)
    faulty.fail("write", AUDIT, times=None)
    faulty.fail("swap", REQUEST, times=None, when=lambda call: kept["uuid"] in call.key[0])
    refusal(await ops.delete(path(kept)), 503)
    await update(ops, canceled, state=2, outcome="canceled")
    answer(await ops.put("/v1/queues/q", json={"paused": True}))
    assert await trail(ops) == before
    await serve(**QUICK, **KEYED)
    wanted = [*before, ("key:ops", "request.cancel", canceled["uuid"]), ("key:ops", "queue.pause", "q")]

    async def both_are_there():
        return await trail(ops) == wanted

    await eventually(both_are_there)
