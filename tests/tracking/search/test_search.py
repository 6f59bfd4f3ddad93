"""`GET /v1/search`, and `task_id=`."""

import random

import pytest

from activity_service.times import DAY, HOUR, format_time, system_clock
from activity_service.tracking.search import newest
from tests.live.clients import SECRET, Events, token
from tests.tracking.calls import REQUESTS, answer, create, find, fresh, refusal, update, uuids

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)


async def search(api, **parameters):
    """Every item. Unlike a list's, a page may be empty and have a cursor."""
    items, cursor, reached = [], {}, "9"
    while True:
        page = answer(await api.get("/v1/search", params=parameters | cursor))
        items += page["items"]
        if page["next_cursor"] is None:
            return uuids(items)
        assert page["searched_to"] <= min([reached, *(each["created"] for each in page["items"])])
        cursor, reached = {"cursor": page["next_cursor"]}, page["searched_to"]


async def test_every_way_of_searching_gives_the_matches_newest_first(api, monkeypatch):
    chance, now = random.Random(1), system_clock()
    ages = [-DAY, 0, 0, HOUR, 2 * HOUR, 3 * DAY, 40 * DAY, 300 * DAY]
    items = [
        {
            "uuid": fresh(),
            "created": format_time(now - chance.choice(ages) - chance.randrange(3)),
            "state": chance.randrange(3),
            "data": {"indices": ["host,disk"], "host": chance.choice("ab"), "disk": chance.sample(range(9), 2)},
        }
        for _ in range(60)
    ]
    answer(await api.post("/v1/batch", json={"items": items}))
    items.sort(key=lambda each: each["uuid"])
    items.sort(key=lambda each: each["created"], reverse=True)
    on_a, since = [each for each in items if each["data"]["host"] == "a"], format_time(now - 5 * DAY)
    cases = [
        ({"host": "a"}, on_a),
        ({"host": "a", "disk": 3}, [each for each in on_a if 3 in each["data"]["disk"]]),
        (
            {"host": "a", "disk[gt]": 6, "state": 2},
            [each for each in on_a if max(each["data"]["disk"]) > 6 and each["state"] == 2],
        ),
        ({"host": "a", "created_after": since}, [each for each in on_a if each["created"] > since]),
    ]
    for limits in ({}, {"_FEW_KEYS": 3}, {"_FEW_KEYS": 3, "_SPARSE": 0}, {"WORKS_FOR": -1}):
        with monkeypatch.context() as patch:
            for name, value in limits.items():
                patch.setattr(newest, name, value)
            for query, expected in cases[:1] if "WORKS_FOR" in limits else cases:
                assert await search(api, limit=7, **query) == uuids(expected), (limits, query)
    for query, expected in (*cases, ({"disk": 3}, [each for each in items if 3 in each["data"]["disk"]])):
        assert await search(api, limit=7, scan="true", **query) == uuids(expected), query


@on_one_store
async def test_text_is_found_in_any_letter_case_where_a_reader_could_see_it(serve):
    api = await serve(token_secret=SECRET)
    wanted = [
        await create(api, display_message="Backup of STRASSE", url="https://db1/"),
        await create(api, state=2, error={"details": "No such straße: DB1"}),
        await create(api, data={"a": [{"b": "Straße"}, "db10"], "pad": "x" * 50_000}),
    ]
    await create(api, queue="q", secrets={"a": "strasse db1"}, data={"strasse": "db1", "text": 1.50, "scan": True})
    assert await search(api, text=" strasse  db1 ") == uuids(wanted[::-1])
    assert await search(api, text="strasse", outcome="failed") == uuids(wanted[1:2])
    assert len(await search(api, text="1.5", **{"data.scan": "true"})) == 1
    assert answer(await api.get("/v1/search?color=red"))["warnings"]
    refusal(await api.get("/v1/search?text=+"), naming="no words")
    refusal(await api.get("/v1/search", key=token(topics=["*"])), 403, "not_granted")


@on_one_store
async def test_scan_that_runs_out_of_time_says_how_far_it_came(api, monkeypatch):
    monkeypatch.setattr(newest, "WORKS_FOR", -1)
    old, new = await create(api, display_message="needle"), await create(api)
    page = answer(await api.get("/v1/search?text=needle"))
    assert (page["items"], page["searched_to"]) == ([], new["created"])
    assert await search(api, text="needle") == [old["uuid"]]


async def test_task_id_needs_no_index(serve):
    api = await serve(token_secret=SECRET, followers=False)
    watcher = await Events.open(api, "query:task_id=7")
    await watcher.snapshot()
    ids = ["7", "07", "", "#", "é" * 900, "é" * 900 + "x"]
    records = [await create(api, task_id=each) for each in ids]
    await create(api, task_id="a\0b" * 9999)
    await watcher.expect("changed", task_id="7")
    for state in range(3):
        for task_id, record in zip(ids, records, strict=True):
            await update(api, record, state=state)
            assert (
                await find(api, {"task_id": task_id})
                == await find(api, {"task_id": task_id, "state": state})
                == [record["uuid"]]
            )
        assert await find(api, {"task_id": "7", "state": (state + 1) % 3}) == []
    moved = await update(api, await create(api, task_id="old", queue="q"), task_id="7")
    declared = await create(api, data={"indices": ["task_id"], "task_id": 7})
    assert await find(api, {"task_id": "7"}) == uuids([declared, moved, records[0]])
    assert [await find(api, {"task_id": "7", "queue": "q"}), await find(api, {"task_id": "old"})] == [
        [moved["uuid"]],
        [],
    ]
    granted = await api.get(f"{REQUESTS}?task_id=7", key=token(topics=["query:task_id=7"]))
    assert uuids(answer(granted)["items"]) == [declared["uuid"]]
