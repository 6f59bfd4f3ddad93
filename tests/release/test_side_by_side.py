"""Release 1.1 and this code share a store. The operator goes back to 1.1, goes forward again, and finishes."""

from contextlib import aclosing

import pytest

from activity_service.client import AsyncClient
from tests.queues.calls import claim, report
from tests.support.release import CURRENT, losses
from tests.support.teams import ROOT
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, find, fresh, listing, path, read, refusal, update, uuids

pytestmark = pytest.mark.parametrize("release", ["1.1"], indirect=True)

KEYS = {"ACTIVITY_API_KEYS": f"admin:{ROOT}"}

NEW_CALLS = [
    ("PUT", "/v1/namespaces/payments", {}),
    ("PUT", "/v1/keys/ci", {"scopes": ["write"]}),
    ("PUT", "/v1/roles/staff", {"claim": "groups", "value": "staff", "scopes": ["read"]}),
    ("POST", "/v1/tokens", {"sub": "ann"}),
    ("POST", REQUESTS, {"uuid": (GROUP := fresh()), "group": {}}),
    ("POST", REQUESTS, {"parent": GROUP}),
    ("POST", f"{REQUESTS}/{GROUP}/log", {"lines": ["new"]}),
    ("POST", REQUESTS, SLOTTED := {"queue": "new", "concurrency": {"per": "a", "max": 1}, "data": {"a": 1}}),
    ("PUT", "/v1/triggers/slotted", {"request": SLOTTED}),
    ("PUT", "/v1/queues/new", {"max_running": 1}),
    ("PUT", "/v1/queues/new", {"rate": {"claims": 1, "per": 1}}),
    ("PUT", "/v1/monitors/off", {"query": "a=b", "schedule": "@daily", "enabled": False}),
]
"""Calls that store what 1.1 would misread, in an order in which they work: the method, the route and the body."""


def with_key(api):
    api.session.headers["Authorization"] = f"Bearer {ROOT}"
    return api


async def work_together(one, other):
    """Each goes on with what the other began."""
    host = fresh()
    job = {"queue": host, "exclusive": "host", "data": {"indices": ["host"], "host": host}}
    line = [answer(await api.post(f"{REQUESTS}?on_conflict=wait", json=job), 201) for api in (one, other, one)]
    assert uuids(await listing(other, f"{path(line[0])}/line")) == uuids(line)
    for record, api in zip(line, (other, one, other), strict=True):
        (held,) = await claim(api, host, wait=30)
        assert held["uuid"] == record["uuid"]
        answer(await report(one, held, state=2, error={"code": "io"}))
    await update(other, await create(one, data=job["data"], task_id=host), state=2)
    for api in (one, other):
        assert sorted(await find(api, {"queue": host, "outcome": "failed"})) == sorted(uuids(line))
        assert len(await find(api, {"host": host})) == 4
    assert await read(one, line[0]) == await read(other, line[0])


async def authors_of(api, record):
    """What a read, a list, a live frame and the history say of who did it. They may lack a field, or have null."""
    async with AsyncClient(api.url, ROOT) as client, aclosing(client.watch(f"request:{record['uuid']}")) as events:
        frame = (await anext(events)).item
    (listed,) = (each for each in await listing(api, REQUESTS) if each["uuid"] == record["uuid"])
    shown = await read(api, record), listed, frame, *await listing(api, f"{path(record)}/history")
    return [each[name] for each in shown for name in ("created_by", "ended_by", "by") if name in each]


async def canceled(api):
    return await update(api, await create(api), state=2, outcome="canceled")


async def is_finished(api):
    finished = answer(await api.get("/v1/upgrade"))["finished"]
    return finished and "activity_upgrade_unfinished 0.0" in (await api.get("/metrics")).text


async def test_upgrade_can_be_taken_back_until_it_is_finished(release, released_store_url):
    store = "--store", released_store_url
    async with release.serving(released_store_url, env=KEYS) as old:
        await create(with_key(old), task_id="of the old")
        assert "migrate --finish" in await CURRENT.command("migrate", *store)
        async with CURRENT.serving(released_store_url, env=KEYS) as new:
            await work_together(with_key(new), old)
            for method, route, body in NEW_CALLS:
                refusal(await new.request(method, route, json=body), 409, "upgrade_unfinished", "migrate --finish")
            early = await canceled(new)
            assert (await authors_of(new, early), await listing(new, "/v1/audit")) == ([], [])
            assert "activity_upgrade_unfinished 1.0" in (await new.get("/metrics")).text
            assert "The upgrade is unfinished" in new.log
            assert "--no-followers" in await CURRENT.command("migrate", "--finish", *store, exit_code=1)
            assert not await is_finished(new)
            stored = await listing(new, REQUESTS)

    await release.command("migrate", *store)
    async with CURRENT.serving(released_store_url, "--no-followers", env=KEYS) as new:
        async with release.serving(released_store_url, env=KEYS) as old:
            assert await listing(with_key(old), REQUESTS) == stored
            await work_together(old, with_key(new))

        assert "The upgrade is finished" in await CURRENT.command("migrate", "--finish", *store)
        await eventually(lambda: is_finished(new), every=0.2)
        assert losses(stored, (await listing(new, REQUESTS))[-len(stored) :]) == []
        late = await canceled(new)
        assert (await authors_of(new, early), await authors_of(new, late)) == ([None] * 8, ["root:1"] * 8)
        assert [each["subject"] for each in await listing(new, "/v1/audit")] == [late["uuid"]]
        for method, route, body in NEW_CALLS:
            assert (await new.request(method, route, json=body)).status in (200, 201), route
    for command in ("serve", "migrate"):
        await release.command(command, *store, exit_code=1)
