"""User tokens that show only some fields of a request."""

import base64

import pytest

from tests.live.clients import SECRET, Events, Socket, token
from tests.support.teams import KEYED, Member, root, team
from tests.tracking.calls import REQUESTS, answer, create, listing, path, read, refusal, update

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)

DATA = {"indices": ["owner,sql", "owner,file"], "owner": "ann", "sql": "SELECT hidden", "file": "a.csv"}
ERROR = {"code": "io", "message": "hidden", "details": "Traceback: hidden"}


async def user_of(api, member, **terms):
    made = answer(
        await member.post("/v1/tokens", json={"sub": "ann", "topics": ["query:owner=ann", "request:*"], **terms}), 201
    )
    return Member(api, member.namespace, made["token"])


async def test_token_from_the_service_shows_only_its_fields_everywhere(serve):
    one, other = await serve(**KEYED), await serve(**KEYED)
    backend = await team(one, "pay", "write")
    records = [await create(backend, data=DATA, body="hidden" * 10_000 * large, progress=5) for large in (0, 1)]
    ann = await user_of(other, backend)
    shown = {"state": 0, "status": "waiting", "progress": 5, "display_message": None, "outcome": None, "result": None}
    expected = [{"uuid": each["uuid"], "version": 1, "error": None, **shown} for each in records]
    assert [await read(ann, each) for each in records] == expected
    assert await listing(ann, REQUESTS, {"owner": "ann", "limit": 1}) == expected[::-1]
    page = answer(await ann.get(f"{REQUESTS}?owner=ann&limit=1"))
    assert page["indices"] == []
    assert b"a.csv" not in base64.urlsafe_b64decode(page["next_cursor"] + "==")

    whole = await Events.open(backend.at(other), "query:owner=ann", key=backend.key)
    live = [
        await Events.open(ann, "query:owner=ann&in_flight=true", key=ann.key),
        await Socket.open(ann, f"request:{records[0]['uuid']}", key=ann.key),
    ]
    assert [await each.snapshot() for each in live] == [expected[::-1], expected[:1]]
    await whole.snapshot()
    await update(backend, records[0], state=2, error=ERROR)
    ended = expected[0] | {"version": 2, "state": 2, "status": "failed", "outcome": "failed", "error": {"code": "io"}}
    assert [await live[0].expect("removed"), await live[1].expect("changed")] == [ended, ended]
    await whole.expect("changed", error=ERROR, ended_by="key:ops")
    operation = answer(await ann.get(f"/v1/operations/{records[0]['uuid']}"))
    assert (operation["status"], operation["error"], operation["finishedAt"]) == ("Failed", {"code": "io"}, None)
    refusal(await ann.post("/v1/activities", json={"type": "a", "ref": records[0]["uuid"]}), 403, "not_granted")
    refusal(await other.get(path(records[0]), key=ann.key), 403, "wrong_namespace")
    refusal(await ann.get(path(records[0]), key=ann.key[:-4] + "AAAA"), 401, "invalid_token")


@on_one_store
async def test_token_filters_only_by_what_it_sees(serve):
    api = await serve(**KEYED)
    record = await create(
        root(api), data=DATA | {"rows": [{"n": 1, "key": "hidden"}, "hidden"], "a.b": 2, "pad": "x" * 50_000}
    )
    ann = await user_of(api, root(api), fields=["data.file", "data.rows.n", "data.a", "data.sql.length", "status"])
    assert (await read(ann, record))["data"] == {"file": "a.csv", "rows": [{"n": 1}], "a.b": 2, "sql": None}
    for allowed in ("file=a.csv", "in_flight=true", "outcome=failed"):
        answer(await ann.get(f"{REQUESTS}?owner=ann&{allowed}"))
    socket = await Socket.open(ann, key=ann.key)
    for hidden in ("sql[gt]=S", "state=1", "created_after=2020-01-01T00:00:00Z", "queue=q", "owner[lt]=b"):
        refusal(await ann.get(f"{REQUESTS}?owner=ann&{hidden}"), 403, "not_granted")
        assert (await socket.ask(op="subscribe", topic=f"query:owner=ann&{hidden}"))["code"] == "not_granted"


@on_one_store
async def test_token_without_fields_sees_all_but_who_did_it(serve):
    api = await serve(token_secret=SECRET, **KEYED)
    record = await create(root(api), data=DATA)
    seen = answer(await api.get(path(record), key=token(topics=["*"])))
    assert record.keys() - seen.keys() == {"created_by", "ended_by"}
    narrow = token(topics=["*"], fields=["created_by"])
    assert answer(await api.get(path(record), key=narrow)) == {"uuid": record["uuid"], "version": 1}
    refusal(await api.get(f"/v1/operations/{record['uuid']}", key=narrow), 403, "not_granted", "status")


@on_one_store
async def test_bad_terms_make_no_token(api):
    for terms, naming in (
        ({"sub": None}, "sub"),
        ({"ttl": 86401}, "86,400"),
        ({"fields": ["created_by"]}, "'created_by'"),
        ({"fields": ["file"]}, "data.NAME"),
        ({"fields": ["state"] * 65}, "64"),
        ({"topics": ["value:" + "a" * 9000]}, "8,000"),
    ):
        refusal(await api.post("/v1/tokens", json={"sub": "ann"} | terms), naming=naming)
    setter = answer(await api.post("/v1/tokens", json={"sub": "ann", "set": ["value:a"]}), 201)["token"]
    answer(await api.put("/v1/values/a", json={"value": 1}, key=setter), 201)
    refusal(await api.post("/v1/tokens", json={"sub": "bob"}, key=setter), 403, "not_granted")
