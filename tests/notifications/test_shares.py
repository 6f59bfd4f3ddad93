"""What many webhooks, and receivers that hang or are overloaded, may cost."""

import asyncio

import pytest
from aiohttp import web

from activity_service.notifications import payloads
from activity_service.notifications.tables import DELIVERY
from activity_service.tracking.tables import REQUEST
from tests.notifications.receivers import QUICK, fail, hang, journal_is_read, settled, subscribe
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually

PATIENT = {"followers": False, "settle_time": 60, "webhook_timeout": 200}


async def test_receivers_that_hang_have_few_senders_and_hold_up_no_other(serve, store, listen):
    faulty, hanging, healthy = FaultyStore(store), await listen(), await listen()
    api = await serve(store=faulty, memory_budget=16, **PATIENT)
    hanging.replies = [hang] * 2000
    await asyncio.gather(*(subscribe(api, number, url=hanging.url) for number in range(60)))
    await subscribe(api, url=healthy.url)
    await asyncio.gather(*(fail(api) for _ in range(30)))
    await settled(api, 30)
    assert len(healthy.received) == 30
    assert 60 <= len(await hanging.got(60)) <= 60 + 8
    assert faulty.count("write", DELIVERY) <= 60 + 8 + 2 * 30

    healthy.replies = [hang] * 8  # It has answered, so it may borrow what they may not.
    await asyncio.gather(*(fail(api) for _ in range(8)))
    await healthy.got(38)


async def test_requests_are_read_a_few_at_a_time_and_once_for_all_webhooks(serve, store, receiver, monkeypatch):
    monkeypatch.setattr(payloads, "_READS_AT_ONCE", 2)
    faulty = FaultyStore(store)
    sender, writer = await serve(store=faulty, **PATIENT), await serve(**PATIENT)
    await asyncio.gather(*(subscribe(sender, number, url=receiver.url) for number in range(10)))
    writer.service.tracker.ledger.listeners[:] = sender.service.tracker.ledger.listeners
    reading, senders, posts = faulty.hold("get", REQUEST, times=None), sender.service.notifications.senders, []
    post = senders.post
    monkeypatch.setattr(senders, "post", lambda *arguments: posts.append(1) or post(*arguments))
    for _ in range(5):
        await fail(writer)
    await eventually(lambda: len(posts) == 50)
    await reading.reached(2)
    assert faulty.count("get", REQUEST) == 2
    reading.release()
    await receiver.got(50)
    assert faulty.count("get", REQUEST) == 5


@pytest.mark.parametrize(
    ("status", "headers"), [(429, {}), (502, {}), (504, {}), (503, {"Retry-After": "200"})], ids=str
)
async def test_overloaded_receiver_gets_a_rest_and_then_one_delivery_at_a_time(serve, listen, status, headers):
    clock, overloaded, other = ShiftedClock(), await listen(), await listen()
    api = await serve(clock=clock, webhook_retries="200", webhook_timeout=200, **QUICK)
    overloaded.replies = [web.Response(status=status, headers=headers), *[hang] * 9]
    await subscribe(api, url=overloaded.url)
    await subscribe(api, "other", url=other.url)
    await fail(api)
    await settled(api, until=lambda each: each["attempts"])
    await asyncio.gather(*(fail(api) for _ in range(5)))
    await journal_is_read(api)
    await settled(api, 6, "other")
    assert len(overloaded.received) == 1

    clock.advance(201)
    await overloaded.got(2)
    await fail(api)
    await journal_is_read(api)
    await settled(api, 7, "other")
    assert len(overloaded.received) == 2
