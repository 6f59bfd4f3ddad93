"""No argument is dropped in favour of another."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from activity_service.client import AlreadyComplete, AsyncClient
from tests.support.waiting import eventually
from tests.web.marks import on_one_store

DB1 = {"exclusive": "host", "data": {"host": "db1"}}


@pytest.mark.parametrize("heartbeat", [2, 600])
@pytest.mark.parametrize("how", ["timeout", "deadline", "update"])
async def test_hung_block_frees_its_entity_at_its_limit_despite_a_heartbeat(client, how, heartbeat):
    seconds = 2.5 if heartbeat == 2 else 0.3
    limits = {"timeout": seconds, "deadline": (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()}
    with pytest.raises(AlreadyComplete):
        async with client.track(heartbeat=heartbeat, **DB1, **({how: limits[how]} if how in limits else {})) as request:
            if how == "update":
                await request.update(timeout=seconds)
            assert (await client.wait(request.uuid, 30)).error["code"] == "deadline_exceeded"
            await asyncio.wait_for(request.lost.wait(), 30)
            await client.create(**DB1)


@on_one_store
async def test_heartbeat_holds_beside_a_later_limit(client):
    async with client.track(heartbeat=3, timeout=3600) as request:
        versions = [request.request, await request.update(deadline=datetime.now(UTC) + timedelta(days=1))]
        await eventually(lambda: request.request.version > versions[-1].version)
        assert all(each.deadline - each.updated <= timedelta(seconds=3) for each in (*versions, request.request))
    with pytest.raises(ValueError, match="time zone"):
        async with client.track(heartbeat=3, deadline="2030-01-01T00:00:00"):
            pass


@on_one_store
async def test_list_keeps_a_cursor_and_the_query_in_its_path(client):
    made = [(await client.create(queue="a")).uuid for _ in range(3)][::-1]
    await client.create()
    assert [each["uuid"] async for each in client.items("/v1/requests?queue=a", {"limit": 1})] == made
    cursor = (await client.call("GET", "/v1/requests?queue=a&limit=1"))["next_cursor"]
    assert [each.uuid async for each in client.find(queue="a", cursor=cursor)] == made[1:]


@on_one_store
async def test_block_does_not_succeed_if_the_posts_own_reply_shows_it_overdue(proxy):
    proxy.losses = ["POST"]
    async with AsyncClient(proxy.url) as client:
        with pytest.raises(AlreadyComplete):
            async with client.track(heartbeat=600, timeout=0.001) as request:
                assert request.request.outcome == "failed"
