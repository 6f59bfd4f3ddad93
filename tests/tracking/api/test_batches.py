"""Creating many requests in one call."""

import json

from activity_service.tracking.api import batches
from tests.support.faults import FaultyStore
from tests.tracking.calls import answer, create, find, fresh, listing, path, refusal, uuids

BATCH = "/v1/batch"


async def batch(api, *items, **parameters):
    return answer(await api.post(BATCH, json={"items": items}, params=parameters))["items"]


def host(name):
    return {"exclusive": "host", "data": {"host": name}}


async def test_each_item_stands_or_falls_alone(api):
    known, twice = await create(api, uuid=fresh()), {"uuid": fresh(), "task_id": "a"}
    items = [
        {},
        {"state": 7},
        {"uuid": known["uuid"]},
        twice,
        twice,
        twice | {"task_id": "b"},
        5,
        {"body": "x" * 2**20},
    ]
    results = await batch(api, *items)
    assert [each["status"] for each in results] == [201, 400, 200, 201, 200, 409, 400, 413]
    assert "state" in results[1]["problem"]["detail"] and results[5]["problem"]["code"] == "uuid_in_use"
    assert sorted(await find(api)) == sorted([results[0]["uuid"], known["uuid"], twice["uuid"]])


async def test_items_for_one_entity_apply_in_order(api):
    first, second, other = await batch(api, host("a"), host("a"), host("b"))
    assert (second["problem"]["holder"], other["status"]) == (first["uuid"], 201)
    waiting = await batch(api, *[host("a")] * 12, on_conflict="wait")
    assert uuids(await listing(api, f"{path(first)}/line")) == uuids([first, *waiting])


async def test_largest_batch_is_taken_and_a_larger_one_is_refused_whole(api):
    refusal(await api.post(BATCH, json={"items": [{}] * 1001}), 400, "limit_exceeded", "1,000")
    refusal(await api.post(BATCH, data=json.dumps({"items": [{"body": "x" * 10**6}] * 9})), 413, naming="8,388,608")
    for body in (
        "",
        "[]",
        "{}",
        '{"items": {}}',
        '{"items": [], "more": 1}',
        '{"items": [NaN]}',
        '{"items":[' + "[" * 10**5,
    ):
        refusal(await api.post(BATCH, data=body), naming="The body")
    assert await find(api) == await batch(api) == []
    results = await batch(api, *[{"body": "x" * 8000}] * 1000)
    assert {each["status"] for each in results} == {201}
    assert len(set(uuids(results))) == 1000


async def test_item_that_was_not_tried_in_time_says_so(api, monkeypatch):
    monkeypatch.setattr(batches, "_STARTS_WITHIN", -1)
    assert [each["problem"]["code"] for each in await batch(api, {}, {})] == ["timeout"] * 2
    assert await find(api) == []


async def test_items_behind_one_that_got_503_wait_for_it_to_be_sent_again(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    items = [host(name) | {"uuid": fresh()} for name in "aaab"]
    faulty.fail("get", "request", when=lambda call: call.key == (items[0]["uuid"],))
    assert [each["status"] for each in await batch(api, *items, on_conflict="wait")] == [503, 503, 503, 201]
    await batch(api, *items, on_conflict="wait")
    assert uuids(await listing(api, f"{path(items[0])}/line")) == uuids(items[:3])
