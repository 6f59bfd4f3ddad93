"""`create_many`."""

import asyncio
from uuid import uuid4

import pytest

from activity_service.client import (
    AsyncClient,
    Client,
    EntityBusy,
    Invalid,
    TooLarge,
    Unauthorized,
    Unavailable,
    batches,
)
from tests.client.test_lines import DB1
from tests.support.faults import FaultyStore
from tests.web.marks import on_one_store


async def test_each_request_stands_or_falls_alone_and_a_line_keeps_its_order_across_calls(client, monkeypatch):
    monkeypatch.setattr(batches, "_MOST_ITEMS", 2)
    holder, busy, bad, plain = await client.create_many([DB1, DB1, {"state": 9}, {"task_id": "t"}])
    assert (holder.error, type(busy.error), type(bad.error)) == (None, EntityBusy, Invalid)
    assert (await client.get(plain.uuid)).task_id == "t"
    waiting = await client.create_many([DB1] * 3, on_conflict="wait")
    assert [each.uuid async for each in client.line(holder.uuid)] == [each.uuid for each in (holder, *waiting)]
    assert await client.create_many([]) == []


async def test_request_that_met_a_fault_is_sent_again_unless_it_would_lose_its_order(serve, store):
    api = await serve(faulty := FaultyStore(store))
    requests = [
        {"uuid": str(uuid4()), **fields} for fields in ({}, DB1, DB1 | {"data": {"other": 1}, "exclusive": "other"})
    ]
    faults = [
        faulty.fail(None, "request", when=lambda call, uuid=each["uuid"]: uuid in str(call.arguments))
        for each in requests[:2]
    ]
    async with AsyncClient(api.url) as client:
        plain, passed, later = await client.create_many(requests, on_conflict="wait")
        assert all(fault.calls for fault in faults)
        assert (plain.error, type(passed.error), later.error) == (None, Unavailable, None)
        assert (await client.get(plain.uuid)).in_flight


async def test_requests_for_one_entity_are_sent_again_in_their_order(serve, store):
    api = await serve(faulty := FaultyStore(store))
    requests = [{"uuid": str(uuid4()), **DB1} for _ in range(3)]
    fault = faulty.fail(None, "request", when=lambda call: requests[0]["uuid"] in str(call.arguments))
    async with AsyncClient(api.url) as client:
        made = await client.create_many(requests, on_conflict="wait")
        assert fault.calls
        assert [(await client.get(each.uuid)).status for each in made] == ["waiting", "blocked", "blocked"]


@on_one_store
async def test_more_than_one_call_holds_is_split_by_count_and_by_size(serve):
    api = await serve(api_keys=f"write:{'w' * 16}")
    large, huge = {"state": 9, "body": "é" * 100_000}, {"body": "x" * 9_000_000}

    def create(key, requests):
        with Client(api.url, key) as client:
            return [type(each.error) for each in client.create_many(requests)]

    errors = await asyncio.to_thread(create, "w" * 16, [*[{"state": 9}] * 1001, *[large] * 45, huge, {}])
    assert errors == [*[Invalid] * 1046, TooLarge, type(None)]
    with pytest.raises(Unauthorized):
        await asyncio.to_thread(create, "wrong", [{}])
