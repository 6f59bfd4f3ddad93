import asyncio
import json

import pytest

from activity_service.access import cached
from activity_service.app import GATEWAY
from activity_service.errors import SetupError
from activity_service.store.namespaced import LISTED
from activity_service.times import HOUR, format_time, system_clock
from activity_service.web import gateway
from tests.live.clients import Events, Socket
from tests.support.faults import FaultyStore
from tests.support.teams import KEYED, ROOT, Member, root, team
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, listing, moment, path, refusal

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)


async def status_of(member, route=REQUESTS):
    return (await member.get(route)).status


async def becomes(member, status):
    async def has_it():
        return await status_of(member) == status

    await eventually(has_it, every=0.1)


async def test_new_key_works_at_once_on_another_instance_and_only_its_hash_is_stored(serve, store):
    one, other = await serve(**KEYED), await serve(**KEYED)
    assert await status_of((await team(one, "pay")).at(other)) == 200
    ci = (await team(one, "pay", "write", "work", name="ci")).at(other)
    assert answer(await ci.get("/v1/me")) == {
        "name": "key:ci",
        "scopes": ["read", "write", "work"],
        "namespaces": ["pay"],
    }
    refusal(await ci.get("/v1/keys"), 403, "insufficient_scope")

    async def use_is_noted():
        key = answer(await root(one, "pay").get("/v1/keys/ci"))
        return key["last_used"] and key

    key = await eventually(use_is_noted)
    assert (key["created_by"], "secret" in key, moment(key["last_used"]).minute) == ("root:1", False, 0)
    assert "secret" not in answer(await root(one, "pay").put("/v1/keys/ci", json=key))
    assert ci.key[-48:] not in json.dumps([row async for row in store.walk_all(LISTED)])


async def test_what_is_taken_away_ends_calls_streams_and_waits_on_another_instance(serve):
    one, other = await serve(**KEYED), await serve(**KEYED)
    admin, names = await team(one, "pay"), ("deleted", "disabled", "narrowed", "rotated", "widened")
    keys = {name: (await team(one, "pay", "write", name=name)).at(other) for name in names}
    streams = {name: await Events.open(key, "query:", key=key.key) for name, key in keys.items()}
    for stream in streams.values():
        await stream.snapshot()
    record = await create(admin)
    waiting = asyncio.create_task(keys["deleted"].get(f"{path(record)}?wait=80"))
    await eventually(lambda: len(other.app[GATEWAY].admission._held) == len(names) + 1)

    assert (await admin.delete("/v1/keys/deleted")).status == 204
    answer(await admin.put("/v1/keys/disabled", json={"scopes": ["write"], "enabled": False}))
    answer(await admin.put("/v1/keys/narrowed", json={"scopes": ["read"]}))
    answer(await admin.post("/v1/keys/rotated/rotate", json={"overlap": 0}))
    answer(await admin.put("/v1/keys/widened", json={"scopes": ["admin"]}))
    for name in names[:-1]:
        assert (await streams[name].until("closed"))[-1]["reason"] == "revoked"
    assert answer(await waiting)["state"] == 0
    assert [await status_of(key) for key in keys.values()] == [401, 401, 200, 401, 200]
    refusal(await keys["disabled"].get(REQUESTS), 401, naming="is disabled")
    refusal(await keys["narrowed"].post(REQUESTS, json={}), 403, "insufficient_scope")
    later = await create(admin)
    await streams["widened"].until(lambda event: event["item"]["uuid"] == later["uuid"])


@on_one_store
@pytest.mark.parametrize("fault", ["fail", "hold"])
async def test_instance_that_cannot_reach_the_store_stops_trusting_its_keys(serve, store, fault):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False, **KEYED)
    member = await team(api, "pay")
    socket = await Socket.open(member, key=member.key)
    getattr(faulty, fault)("scan", LISTED, times=None)
    assert (await socket.until("closed"))[-1]["reason"] == "store_unavailable"
    if fault == "fail":
        refusal(await member.get("/v1/me"), 503)
    assert await status_of(root(api)) == 200
    faulty.heal()
    await becomes(member, 200)


@on_one_store
async def test_old_secret_lasts_for_the_overlap_and_a_key_until_it_expires(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False, **KEYED)
    old = await team(api, "default")
    new = Member(api, "default", answer(await old.post("/v1/keys/ops/rotate"))["secret"])
    answer(await new.put("/v1/keys/ops", json={"scopes": ["admin"], "expires": format_time(system_clock() + 2 * HOUR)}))
    clock.advance(3500)
    assert [await status_of(old), await status_of(new)] == [200, 200]
    clock.advance(101)
    refusal(await old.get(REQUESTS), 401, naming="has a new secret")
    assert await status_of(new) == 200
    clock.advance(3600)
    refusal(await new.get(REQUESTS), 401, naming="has expired")


@on_one_store
async def test_key_that_is_revoked_while_its_body_trickles_in_is_refused(serve, monkeypatch):
    monkeypatch.setattr(gateway, "_SLOW_BODY", 0)
    api = await serve(**KEYED)
    for route, sent in ((REQUESTS, b"{}"), ("/v1/batch", b'{"items": [{}]}')):
        member = await team(api, "pay", "write")

        async def body(sent=sent):
            yield sent[:1]
            await eventually(lambda: api.app[GATEWAY].admission._in_progress)
            await root(api, "pay").delete("/v1/keys/ops")
            yield sent[1:]

        refusal(await member.post(route, data=body()), 401)
    assert await listing(root(api, "pay"), REQUESTS) == []


@on_one_store
async def test_flood_of_unknown_keys_shares_its_reads(serve, store):
    faulty = FaultyStore(store)
    api = await serve(faulty, followers=False, **KEYED)
    await team(api, "pay")
    loop, before = asyncio.get_running_loop(), faulty.count()
    began = loop.time()

    async def guess(lane):
        for number in range(5):
            home = "pay" if number % 2 else f"guess-{lane}"
            refusal(await Member(api, "pay", f"ask_{home}_{lane:024}{number:024}").get(REQUESTS), 401)

    await asyncio.gather(*map(guess, range(100)))
    # Two lists, each read at most ten times a second, in two pages.
    assert faulty.count() - before <= 2 * 2 * (10 * (loop.time() - began) + 2)
    assert set(api.service._features) == {"default", "pay"}


@on_one_store
async def test_bad_keys_are_refused_and_so_is_one_too_many(serve, monkeypatch):
    admin = await team(await serve(**KEYED), "pay")
    for body, naming in (({}, "scopes"), ({"scopes": []}, "empty"), ({"scopes": ["root"]}, "'root'")):
        refusal(await admin.put("/v1/keys/ci", json=body), naming=naming)
    monkeypatch.setattr(cached, "MOST", 1)
    refusal(await admin.put("/v1/keys/ci", json={"scopes": ["read"]}), 400, "limit_exceeded")
    answer(await admin.put("/v1/keys/ops", json={"scopes": ["admin"]}))
    refusal(await admin.post("/v1/keys/ci/rotate"), 404)


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("/v1/keys/a", {"scopes": ["read"]}),
        ("/v1/roles/a", {"claim": "sub", "value": "a", "scopes": ["read"]}),
        ("/v1/namespaces/a", {}),
    ],
)
async def test_open_service_stores_no_credential_and_does_not_start_on_one(serve, route, body):
    refusal(await (await serve()).put(route, json=body), 409, "no_root_key")
    answer(await (await serve(**KEYED)).put(route, json=body, key=ROOT), 201)
    with pytest.raises(SetupError, match="ACTIVITY_API_KEYS"):
        await serve()
