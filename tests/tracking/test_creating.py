import asyncio
import json
import re
from uuid import UUID, uuid1

from tests.tracking.calls import REQUESTS, answer, create, fresh, listing, path, read, refusal, stored, update

UTC_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|\+00:00)")


async def test_post_returns_the_record_and_its_location(api):
    sent = {
        "uuid": fresh(),
        "task_id": "rollout-4",
        "method": "PUT",
        "url": "not even a URL",
        "headers": {"Accept": "text/plain"},
        "body": [1, {"deep": None}],
        "display_message": "Wartet auf München",
        "progress": 12.5,
    }
    reply = await api.post(REQUESTS, json=sent | {"data": {"zone": "north"}})
    record = answer(reply, 201)
    assert {name: record[name] for name in sent} == sent
    assert (record["state"], record["data"]["zone"]) == (0, "north")
    assert all(UTC_TIME.fullmatch(time) for time in (record["created"], record["updated"]))
    assert [record.get(name) for name in ("started", "finished", "expires", "outcome")] == [None] * 4
    assert reply.headers["Location"].endswith(path(sent))
    assert stored(await read(api, sent)) == stored(record)


async def test_uuid_is_made_when_absent(api):
    first, second = await create(api), await create(api)
    assert UUID(first["uuid"]) != UUID(second["uuid"])


async def test_every_spelling_of_a_uuid_names_one_request(api):
    uuid = str(uuid1())
    bare = uuid.replace("-", "")
    assert (await create(api, uuid="{" + uuid.upper() + "}"))["uuid"] == uuid
    for spelling in (uuid, uuid.upper(), bare, bare.upper(), "{" + uuid + "}", "{" + bare + "}"):
        assert answer(await api.post(REQUESTS, json={"uuid": spelling}))["uuid"] == uuid
        assert (await read(api, {"uuid": spelling}))["uuid"] == uuid


async def test_fields_are_read_as_wrappers_send_them(api):
    record = await create(api, task_id=17, state="1", data=json.dumps({"a": [1]}), headers=json.dumps({"Accept": "*"}))
    assert (record["task_id"], record["state"]) == ("17", 1)
    assert (record["data"]["a"], record["headers"]) == ([1], {"Accept": "*"})


async def test_body_is_any_json_value(api):
    for body in (0, False, "", "{not json", '{"a": 1}', "\0", [], {}, [None], {"a": None}, -1.5e300):
        record = await create(api, body=body)
        assert json.dumps((await read(api, record))["body"]) == json.dumps(body)


async def test_bad_field_is_refused_by_name_and_nothing_is_stored(api):
    bad = {
        "state": [3, -1, 1.5, "running", True, [1]],
        "progress": [-1, 100.5, "half", True, 10**400],
        "data": [[], 7, "not json", "[1]", '{"a": NaN}', '{"a": "\\ud800"}'],
        "headers": [[], 7, "not json"],
        "task_id": [{}, [], True],
        "method": [7],
        "url": [{}],
        "display_message": [[]],
        "ttl": [-1, "long", 10**30, True],
        "timeout": [-1, "soon", 1e300, 10**400, True],
        "deadline": ["tomorrow", 1700000000],
        "created": ["2026-02-30T00:00:00Z"],
        "exclusive": [7, "a,,b"],
        "colour": ["red", None],
    }
    uuid = fresh()
    for name, values in bad.items():
        for value in values:
            reply = await api.post(REQUESTS, json={"uuid": uuid, name: value})
            assert reply.status == 400, (name, value)
            refusal(reply, naming=name)
    refusal(await api.get(f"{REQUESTS}/{uuid}"), 404)


async def test_malformed_uuid_is_refused(api):
    for uuid in ("job-17", "", 17, fresh()[:-1], fresh() + "0", "g" * 32, "\u0661" * 32):
        refusal(await api.post(REQUESTS, json={"uuid": uuid}), naming="uuid")


async def test_fields_that_only_replies_carry_are_ignored(api):
    past = "2001-01-01T00:00:00Z"
    own = dict.fromkeys(("updated", "started", "finished", "expires"), past)
    own |= {"version": 41, "warnings": ["x"], "attempt": 9, "lease": {"token": "t"}, "trigger": {"name": "n"}}
    record = await create(api, **own)
    assert record["version"] == (await create(api))["version"]
    assert "2001-01-01" not in json.dumps(record)
    assert not any(record.get(name) for name in ("warnings", "attempt", "lease", "trigger"))


async def test_repeated_post_returns_the_record_as_it_now_stands(api):
    sent = {"uuid": fresh(), "task_id": "a", "data": {"x": 1}}
    await create(api, **sent)
    latest = await update(api, sent, state=2, task_id="b", data={"x": 2})
    assert stored(answer(await api.post(REQUESTS, json=sent))) == stored(latest)


async def test_sameness_ignores_spelling_credentials_and_last_updated(api):
    uuid = fresh()
    first = await create(
        api,
        uuid=uuid,
        task_id=7,
        state=1,
        created="2026-03-01T12:00:00Z",
        url="https://ann:one@db.example/",
        headers={"Authorization": "one"},
        data={"a": 1, "b": 2, "lastUpdated": "monday"},
    )
    again = {
        "data": json.dumps({"lastUpdated": "tuesday", "b": 2, "a": 1}),
        "headers": {"Authorization": "two"},
        "url": "https://ann:two@db.example/",
        "created": "2026-03-01T14:00:00+02:00",
        "state": "1",
        "task_id": "7",
        "uuid": uuid.upper(),
    }
    assert stored(answer(await api.post(REQUESTS, data=json.dumps(again, indent=4)))) == stored(first)


async def test_other_content_under_a_uuid_is_a_conflict(api):
    sent = {"uuid": fresh(), "data": {"n": 1}}
    record = await create(api, **sent)
    for change in ({"data": {"n": 2}}, {"data": {"n": True}}, {"data": {"n": "1"}}, {"data": {}}, {"method": "GET"}):
        refusal(await api.post(REQUESTS, json=sent | change), 409, "uuid_in_use", naming="uuid")
    assert stored(await read(api, record)) == stored(record)


async def test_simultaneous_repeats_create_one_request(api):
    sent = {"uuid": fresh(), "task_id": "once"}
    replies = await asyncio.gather(*(api.post(REQUESTS, json=sent) for _ in range(10)))
    assert sorted(reply.status for reply in replies) == [200] * 9 + [201]
    assert len(await listing(api, path(sent) + "/history")) == 1


async def test_request_may_be_posted_already_complete(api):
    record = await create(api, state=2, result={"rows": 3})
    assert (record["outcome"], record["result"]) == ("succeeded", {"rows": 3})
    assert record["finished"] and record["expires"]
