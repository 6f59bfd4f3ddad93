"""Memory follows the bytes, and every list and snapshot keeps to its bounds."""

import asyncio
import tracemalloc

import pytest

from activity_service.app import SERVICE
from activity_service.memory import budgets
from activity_service.memory.budgets import MIB
from activity_service.tracking.index import declared as indexing
from activity_service.tracking.tables import REQUEST
from activity_service.web.paging import PAGE_BYTES, Paging
from tests.live.clients import Events
from tests.support.faults import FaultyStore
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, find, indexed, listing, path, read, update
from tests.web.marks import on_one_store
from tests.web.wire import Wire, compact, head

pytestmark = pytest.mark.slow

TEXT = "x" * 1_000_000
HOLLOW = [{}] * 50_000


@on_one_store
@pytest.mark.parametrize("field", ["body", "data", "headers", "result", "secrets", "value", "request"])
async def test_row_that_was_read_takes_about_as_much_memory_as_it_has_bytes(serve, field):
    writer, service = await serve(), (await serve(followers=False)).app[SERVICE]
    if field == "value":
        ledger, subject = service.values.ledger, "a"
        await writer.put("/v1/values/a", json={"value": HOLLOW})
    elif field == "request":
        ledger, subject = service.triggers.ledger, "a"
        await writer.put("/v1/triggers/a", json={"request": {"queue": "q", "body": HOLLOW}})
    else:
        more = {"result": {"state": 2}, "secrets": {"queue": "q"}}.get(field, {})
        ledger, subject = service.tracker.ledger, (await create(writer, **{field: {"a": HOLLOW}}, **more))["uuid"]

    tracemalloc.start()
    try:
        found = (await ledger.heads([subject]))[subject]
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert found.size > 150_000
    assert kept < 5 * found.size


async def test_large_record_is_updated_claimed_and_completed_like_any_other(serve):
    one, other = await serve(), await serve()
    sent = {"body": HOLLOW, "headers": {"é": "😀"}, "data": {"indices": ["a"], "a": 1, "big": 10**30, "rest": HOLLOW}}
    record = await create(one, queue="q", secrets={"word": [1]}, **sent)
    assert await read(other, record) == record

    changed = await update(other, record, data={"a": 2})
    assert changed["data"] == sent["data"] | {"a": 2, "lastUpdated": changed["data"]["lastUpdated"]}
    assert (await find(one, {"a": 1}), await find(one, {"a": 2})) == ([], [record["uuid"]])
    (job,) = answer(await one.post("/v1/queues/q/claim"))["items"]
    assert (job["secrets"], job["body"], job["headers"]) == ({"word": [1]}, HOLLOW, sent["headers"])

    ending = {"json": {"state": 2, "result": HOLLOW}, "headers": {"Lease-Token": job["lease"]["token"]}}
    assert answer(await other.put(path(record), **ending)) == answer(await one.put(path(record), **ending))


@on_one_store
async def test_value_that_is_repeated_is_spelled_once(api, monkeypatch):
    spelled, spell = [], indexing.spell
    monkeypatch.setattr(indexing, "spell", lambda value: spelled.append(value) or spell(value))
    record = await indexed(api, "a", a=[1.5] * 50_000)
    assert await find(api, {"a": "1.50"}) == [record["uuid"]]
    assert 0 < len(spelled) < 5


@on_one_store
async def test_values_behind_a_missing_first_part_stay_out_of_the_journal(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    await indexed(api, "absent,a", a=[number * 1e290 for number in range(1000)])
    written = (each for call in faulty.calls if call.operation == "write" for each in call.mutations)
    assert 0 < max(len(each.values.get("note", "")) for each in written) < 1000


async def test_list_of_triggers_keeps_to_its_bytes(api):
    names = [f"t{number:02}" for number in range(12)]
    for name in names:
        await api.put(f"/v1/triggers/{name}", json={"request": {"queue": "q", "body": TEXT}})
    assert len((await api.get("/v1/triggers")).body) < PAGE_BYTES + MIB
    assert [each["name"] for each in await listing(api, "/v1/triggers")] == names


def test_any_list_ends_its_page_once_it_holds_its_bytes():
    first = Paging({"limit": 100}, "any").among(range(12), int, int, lambda _: TEXT)
    rest = Paging({"limit": 100, "cursor": first["next_cursor"]}, "any").among(range(12), int, int, int)
    assert (len(first["items"]), rest) == (9, {"items": [9, 10, 11], "next_cursor": None})


async def test_snapshot_of_many_large_values_waits_for_its_reader(api):
    names = [f"v{number}" for number in range(40)]
    for name in names:
        await api.put(f"/v1/values/{name}", data=compact({"value": TEXT}))

    stream = await Events.open(api, *(f"value:{name}" for name in names))

    assert sorted([item["name"] for _ in names for item in await stream.snapshot()]) == sorted(names)


@on_one_store
@pytest.mark.parametrize("route", [REQUESTS, "/v1/events?topic=query:"])
async def test_readers_that_stall_make_way_for_one_that_reads(serve, store, monkeypatch, route):
    monkeypatch.setattr(budgets, "_STALLED_AFTER", 1.0)
    faulty = FaultyStore(store)
    api = await serve(store=faulty, memory_budget=32, followers=False)
    for _ in range(12):
        await create(api, body=TEXT)
    shared = api.app[SERVICE].runtime.budgets
    stalled = [await Wire.open(api, head("GET", route)) for _ in range(4)]
    await eventually(lambda: faulty.count("get_many", REQUEST) >= 4)

    stream = await Events.open(api, "query:")
    listed, snapshot = await asyncio.gather(listing(api, REQUESTS), stream.snapshot())

    assert len(listed) == len(snapshot) == 12
    for wire in stalled:
        wire.close()
    await eventually(lambda: not any(getattr(shared, name).used for name in ("rows", "replies", "outboxes", "frames")))
