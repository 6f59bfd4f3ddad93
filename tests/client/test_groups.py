"""Groups, slots and queues' limits."""

import asyncio

import pytest

from activity_service.client import (
    AlreadyComplete,
    AsyncClient,
    Client,
    EntityBusy,
    GroupClosed,
    GroupInFlight,
    Invalid,
    MemberCounts,
)
from tests.support.waiting import eventually
from tests.web.marks import on_one_store

RACK = {"concurrency": {"per": "rack", "max": 1}, "data": {"rack": "r1"}}


async def uuids(requests):
    return [each.uuid async for each in requests]


async def first_of(requests):
    return await eventually(lambda: anext(requests(), None))


async def enter(client, **options):
    async with client.track(**options) as tracked:
        return tracked.request


async def test_block_adds_members_and_seals_the_group_which_can_be_held_and_let_go(client):
    async with client.group(max_running=0, tolerate=1, display_message="Patch") as group:
        one = await group.add(queue="patch")
        many = await group.add_many({"queue": "patch"} for _ in range(2))
        assert (one.parent, one.blocked_by, group.request.group.sealed) == (group.uuid, "group", False)
    assert (group.request.group.sealed, group.request.display_message) == (True, "Patch")
    with pytest.raises(GroupClosed):
        await group.add()
    with pytest.raises(GroupInFlight):
        await client.update(group.uuid, state=2)
    await client.cancel(one.uuid)
    assert (await client.limit_group(group.uuid, max_running=2)).group.max_running == 2
    for _ in many:
        [job] = await client.claim("patch", wait=30)
        await job.update(state=2)
    ended = await client.wait(group.uuid, 30)
    assert (ended.outcome, ended.group.members) == ("succeeded", MemberCounts(3, 0, 2, 0, 1))
    assert await uuids(client.members(group.uuid, outcome=["failed", "canceled"])) == [one.uuid]
    assert set(await uuids(client.members(group.uuid, outcome="succeeded"))) == set(many)
    assert await uuids(client.members(group.uuid, in_flight=True)) == []
    assert await uuids(client.members(group.uuid, outcome=[])) == []


async def test_refused_member_cancels_the_group_of_a_blocking_client(api, client):
    def fill():
        with Client(api.url) as blocking:
            with pytest.raises(Invalid, match="member 2 of 2"), blocking.group() as group:
                group.add_many([{"queue": "patch"}, {"progress": 101}])
            [member] = blocking.members(group.uuid)
            with blocking.group() as empty:
                pass
            return group.request.outcome, blocking.wait(member.uuid, 30).error["code"], empty.request.group.sealed

    assert await asyncio.to_thread(fill) == ("canceled", "group_stopped", True)


async def test_group_that_stops_during_the_block_lets_its_running_members_finish(client):
    async def is_stopping():
        return (await client.get(group.uuid)).group.stopping

    with pytest.raises(GroupClosed):
        async with client.group(stop_after=1) as group:
            running = await group.add(state=1)
            await group.add(state=2, outcome="failed")
            await eventually(is_stopping)
            await group.add_many([{}])
    await client.update(running.uuid, state=2)
    assert (await client.wait(group.uuid, 30)).error["code"] == "too_many_failures"


async def test_track_waits_for_each_slot_with_a_heartbeat(client):
    holder, group = await client.create(**RACK, exclusive="rack"), await client.create(group={"max_running": 0})
    assert holder.concurrency == RACK["concurrency"]
    with pytest.raises(EntityBusy):
        await enter(client, **RACK, exclusive="rack")
    with pytest.raises(TimeoutError, match="No slot"):
        await enter(client, **RACK, wait=0)
    tracking = asyncio.create_task(enter(client, **RACK, parent=group.uuid))
    waiter = await first_of(lambda: client.members(group.uuid))
    assert waiter.blocked_by == "concurrency" and waiter.deadline
    await client.cancel(holder.uuid)

    async def waits_for_the_group():
        return (await client.get(waiter.uuid)).blocked_by == "group"

    await eventually(waits_for_the_group)
    assert not tracking.done()
    await client.limit_group(group.uuid, max_running=1)
    assert (await tracking).status == "running"


@on_one_store
async def test_block_never_runs_if_it_was_canceled_in_line_before_its_post_was_repeated(client, proxy):
    group = await client.create(group={"max_running": 0})
    proxy.losses, respond = ["POST"], proxy._api.request

    async def cancel_after_the_post(method, *arguments, **options):
        reply = await respond(method, *arguments, **options)
        if proxy.losses:
            await client.cancel(reply.json["uuid"])
        return reply

    proxy._api.request = cancel_after_the_post
    async with AsyncClient(proxy.url) as distant:
        with pytest.raises(AlreadyComplete):
            await enter(distant, parent=group.uuid)
