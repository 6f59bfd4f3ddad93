"""Deliveries through bad receivers, crashes and outages."""

import asyncio
import ipaddress
import time

import pytest
from aiohttp import web
from prometheus_client import REGISTRY

from activity_service.notifications import shares
from activity_service.notifications.deliveries import Delivery, delivery_id
from activity_service.notifications.networks import DENIED, is_denied
from activity_service.notifications.tables import DELIVERY
from activity_service.settings import Settings
from activity_service.times import system_clock
from tests.notifications.receivers import QUICK, deliveries, fail, hang, journal_is_read, settled, subscribe, try_out
from tests.support.faults import FaultyStore
from tests.support.machine import free_port
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import answer, fresh, moment

OPS = "/v1/webhooks/ops"


def tried(times):
    return lambda each: each["attempts"] == times


async def test_only_a_2xx_succeeds_and_one_that_gave_up_can_be_sent_again(serve, listen):
    api, receiver, elsewhere = await serve(webhook_retries="0,0", **QUICK), await listen(), await listen()
    receiver.replies = [500, web.Response(status=307, headers={"Location": elsewhere.url}), 404]
    secret = (await subscribe(api, url=receiver.url))["secret"]
    await fail(api)
    (gave_up,) = await settled(api)
    assert (gave_up["status"], gave_up["attempts"], gave_up["last_status"]) == ("failed", 3, 404)

    assert answer(await api.post(f"{OPS}/deliveries/{gave_up['id']}/retry"))["status"] == "pending"
    assert [(each["status"], each["attempts"]) for each in await settled(api)] == [("delivered", 4)]
    assert [each.id for each in receiver.received if each.verified(secret)] == [gave_up["id"]] * 4
    assert elsewhere.received == []


async def test_delivery_outlasts_a_day_of_outage(serve, receiver):
    clock = ShiftedClock()
    api = await serve(clock=clock, webhook_retries="43200,50000", **QUICK)
    receiver.replies = [503, 503]
    await subscribe(api, url=receiver.url)
    await fail(api)
    for attempt, pause in enumerate((43200, 50000), 1):
        (waiting,) = await settled(api, until=tried(attempt))
        wait = moment(waiting["next_attempt"]).timestamp() - clock() / 1e6
        assert 0.8 * pause - 30 < wait < 1.2 * pause
        await api.stop()
        clock.advance(wait)
        api = await serve(clock=clock, webhook_retries="43200,50000", **QUICK)
    assert [each["status"] for each in await settled(api)] == ["delivered"]


@pytest.fixture
def east_of_greenwich(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "form", ["900", "%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y"]
)
async def test_retry_after_is_heeded(serve, receiver, east_of_greenwich, form):
    api, now = await serve(followers=False), ShiftedClock()() / 1e6
    receiver.replies = [web.Response(status=429, headers={"Retry-After": time.strftime(form, time.gmtime(now + 900))})]
    await subscribe(api, url=receiver.url)
    await fail(api)
    (waiting,) = await settled(api, until=tried(1))
    assert moment(waiting["next_attempt"]).timestamp() - now == pytest.approx(900, abs=30)


async def test_deliveries_that_fail_together_are_not_tried_again_together(serve, receiver):
    api = await serve(webhook_retries="10000", **QUICK)
    receiver.replies = [500] * 20
    await subscribe(api, url=receiver.url)
    await asyncio.gather(*(fail(api) for _ in range(20)))
    times = [moment(each["next_attempt"]).timestamp() for each in await settled(api, 20, until=tried(1))]
    assert 1000 < max(times) - min(times) < 4100


async def test_410_disables_the_webhook(serve, receiver):
    api = await serve(followers=False, **QUICK)
    receiver.replies = [410]
    await subscribe(api, url=receiver.url)
    await fail(api)
    assert [each["status"] for each in await settled(api)] == ["failed"]
    assert not answer(await api.get(OPS))["enabled"]
    await fail(api)
    await journal_is_read(api)
    assert len(await deliveries(api)) == 1


@pytest.mark.parametrize("writes_that_land", [0, 1])
async def test_event_survives_an_instance_that_dies_at_any_step(serve, store, receiver, writes_that_land):
    faulty, timing = FaultyStore(store), QUICK | {"webhook_timeout": 0.5}
    dying = await serve(store=faulty, followers=False, **timing)
    await subscribe(dying, url=receiver.url)
    death = faulty.fail("write", DELIVERY, skip=writes_that_land, times=None)
    failed = await fail(dying)
    await death.reached()
    (delivery,) = await settled(await serve(**timing))
    assert (delivery["request"], delivery["status"]) == (failed["uuid"], "delivered")
    assert [each.id for each in receiver.received] == [delivery["id"]] * (1 + writes_that_land)


@pytest.mark.parametrize("overtaken", [False, True])
async def test_delivery_that_was_stored_too_slowly_is_sent_once_and_waits_for_no_lease(
    serve, store, receiver, overtaken
):
    faulty, clock, timing = FaultyStore(store), ShiftedClock(), QUICK | {"webhook_timeout": 200}
    slow = await serve(store=faulty, clock=clock, followers=False, **timing)
    await subscribe(slow, url=receiver.url)
    storing = faulty.hold("write", DELIVERY)
    await fail(slow)
    await storing.reached()
    if overtaken:
        await settled(await serve(**timing))
    clock.advance(QUICK["settle_time"])
    storing.release()
    await eventually(lambda: not slow.service.notifications.senders._sending)

    (delivery,) = await settled(await serve(**timing))
    assert (delivery["status"], delivery["attempts"]) == ("delivered", 1)
    assert [each.id for each in receiver.received] == [delivery["id"]]


async def test_sweep_brings_back_a_timer_that_was_lost(serve, store, receiver):
    api = await serve(followers=False, **QUICK)
    await subscribe(api, url=receiver.url)
    webhook, now = (await api.service.notifications.webhooks.read("ops")).id, system_clock()
    lost = delivery_id(webhook, "event", now)
    await api.service.notifications.deliveries.add_untimed(
        Delivery(webhook=webhook, id=lost, type="t", stamp=now, due=now)
    )
    await serve(sweep_interval=1, **QUICK)
    assert [each.id for each in await receiver.got()] == [lost]


async def test_outage_longer_than_the_journal_is_reported(serve, receiver):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False, journal_retention=60, **QUICK)
    await subscribe(api, url=receiver.url)
    assert answer(await api.get(f"{OPS}/deliveries"))["gaps"] == []
    clock.advance(600)
    await journal_is_read(api)
    (gap,) = answer(await api.get(f"{OPS}/deliveries"))["gaps"]
    assert (moment(gap["to"]) - moment(gap["from"])).total_seconds() > 500


async def test_burst_is_delivered_once_each_while_another_receiver_hangs(serve, listen):
    api, healthy, hanging = await serve(webhook_timeout=200, **QUICK), await listen(), await listen()
    hanging.replies, stuck = [hang] * 300, fresh()
    await subscribe(api, stuck, url=hanging.url)
    secret = (await subscribe(api, url=healthy.url))["secret"]
    failed = await asyncio.gather(*(fail(api) for _ in range(300)))
    await settled(api, 300)
    await journal_is_read(api)
    told = [each.verified(secret)["data"]["uuid"] for each in healthy.received]
    assert sorted(told) == sorted(each["uuid"] for each in failed)
    assert len(hanging.received) == shares.SHARE
    await api.stop()
    await serve(webhook_timeout=200, **QUICK)  # A follower counts when it starts.
    labels = {"namespace": "default", "webhook": stuck}
    await eventually(lambda: REGISTRY.get_sample_value("activity_webhook_backlog", labels) == 300, 40, 0.2)


async def test_receiver_that_drips_floods_or_is_away_costs_one_try(serve, receiver):
    api, flooded = await serve(followers=False, webhook_timeout=1), []

    async def drip(request):
        for byte in b"HTTP/1.1 200 OK\r\nX: " + b"x" * 10_000:
            request.transport.write(bytes([byte]))
            await asyncio.sleep(0.05)

    async def flood(request):
        response = web.StreamResponse()
        await response.prepare(request)
        while len(flooded) < 1000:
            await response.write(bytes(2**20))
            flooded.append(1)

    async def babble(request):
        request.transport.write(b"220 mail.example ESMTP\r\n\r\n")
        await hang(request)

    receiver.replies = [drip, flood, babble]
    await subscribe(api, url=receiver.url)
    errors = [(await try_out(api))["last_error"] for _ in range(3)]
    assert errors == ["No reply came within 1 s.", None, "Its reply was not valid HTTP."]
    assert len(flooded) < 50
    await subscribe(api, status=200, url=f"http://127.0.0.1:{free_port()}/")
    assert (await try_out(api))["last_error"] == "The connection failed: Connection refused."


@pytest.mark.parametrize(
    ("address", "denied"),
    [
        *((each, True) for each in ("169.254.0.1", "::ffff:169.254.0.1", "64:ff9b::a9fe:1", "fe80::1", "fe80::1%eth0")),
        *((each, False) for each in ("169.255.0.1", "10.0.0.1", "127.0.0.1", "::1", "2001:db8::1")),
    ],
)
def test_link_local_networks_are_denied_however_they_are_spelled(address, denied):
    assert is_denied(address, Settings().denied_networks()) == denied


def test_unspecified_address_counts_as_loopback():
    loopback = list(map(ipaddress.ip_network, ("127.0.0.0/8", "::1")))
    assert all(is_denied(address, loopback) for address in ("0.0.0.0", "::", "::ffff:0.0.0.0"))


async def test_denied_address_is_never_connected_to(serve, listen):
    api = await serve(followers=False, webhook_deny="127.0.0.1,::1")
    denied, allowed = await listen(), await listen("127.0.0.2")
    for number, host in enumerate(("127.0.0.1", "localhost", "[::ffff:127.0.0.1]")):
        await subscribe(api, number, url=f"http://{host}:{denied.port}/")
        assert (await try_out(api, number))["last_error"] == DENIED
    await subscribe(api, url=allowed.url)
    assert (await try_out(api))["status"] == "delivered"
    assert denied.received == []
