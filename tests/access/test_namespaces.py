import asyncio
import re

import pytest

from activity_service import fairness
from activity_service.followers.tables import AWAKE
from activity_service.journal.checkpoints import read_through
from activity_service.notifications.shares import SenderShares
from activity_service.notifications.tables import DELIVERY_TIMER
from activity_service.store import Delete
from activity_service.tracking.tables import REQUEST
from tests.live.clients import SECRET, Events, token
from tests.notifications.conftest import listen, receiver  # noqa: F401
from tests.notifications.receivers import QUICK, fail, settled, subscribe
from tests.support.faults import FaultyStore
from tests.support.teams import KEYED, ROOT, Member, root, team
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, listing, path, refusal

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)


async def test_each_credential_works_only_where_it_belongs(serve):
    api = await serve(api_keys=f"admin:{ROOT},write:plain-root-key", token_secret=SECRET)
    pay, own_default = await team(api, "pay"), await team(api, "default")
    assert [each["name"] for each in await listing(root(api), "/v1/namespaces", {"limit": 1})] == ["default", "pay"]
    assert answer(await root(api).get("/v1/me"))["namespaces"] == ["default", "pay"]
    refusal(await root(api, "none").get(REQUESTS), 404, "no_namespace")
    refusal(await root(api).get("/v1/namespaces/none"), 404, "no_namespace")
    for key in ("plain-root-key", own_default.key, token(topics=["*"])):
        assert (await api.get("/ns/default/v1/requests", key=key)).status == 200
        there, nowhere = [await Member(api, name, key).get(REQUESTS) for name in ("pay", "none")]
        assert refusal(there, 403, "wrong_namespace") == nowhere.json
    assert refusal(await api.get(REQUESTS, key=pay.key), 403, "wrong_namespace", "/ns/pay")["namespace"] == "pay"
    for member in (pay, own_default):
        for route in ("/metrics", "/v1/namespaces"):
            refusal(await member.get(route), 403, "insufficient_scope", "root key")
    for name in ("Pay", "a_b", "a" * 64):
        refusal(await root(api).put(f"/v1/namespaces/{name}"), naming="a-z")
    refusal(await root(api).put("/v1/namespaces/default", json={"enabled": False}), naming="can't be disabled")


@on_one_store
async def test_urls_that_are_handed_out_have_the_prefix(serve):
    api = await serve(public_url="https://activity.example", **KEYED)
    pay, base = await team(api, "pay"), "https://activity.example/ns/pay"
    made = await pay.post(REQUESTS, json={})
    assert made.headers["Location"] == base + path(made.json)
    trigger = answer(await pay.put("/v1/triggers/t", json={"request": {"queue": "q"}}), 201)
    hook = trigger["hook_url"].removeprefix(base)
    assert (await api.post(f"/ns/pay{hook}")).headers["Operation-Location"].startswith(f"{base}/v1/operations/")
    assert refusal(await api.post(f"/ns/none{hook}"), 404) == refusal(await api.post(f"/ns/pay{hook}0"), 404)
    assert answer(await pay.get("/openapi.json"))["servers"] == [{"url": base}]
    assert (await api.get("/ns/pay", allow_redirects=True)).text == (await api.get("/ns/none/")).text


async def test_disabled_namespace_refuses_calls_and_holds_its_background_work(serve, receiver):  # noqa: F811
    clock = ShiftedClock()
    api = await serve(clock=clock, webhook_retries="30", **QUICK, **KEYED)
    pay, other = await team(api, "pay"), await team(api, "other")
    receiver.replies = [500]
    await subscribe(pay, url=receiver.url)
    await fail(pay)
    await settled(pay, until=lambda each: each["attempts"] == 1)
    for member in (pay, other):
        answer(await member.put("/v1/triggers/t", json={"request": {"queue": "q"}, "schedule": "0 * * * *"}), 201)
    answer(await pay.put("/v1/monitors/m", json={"query": "job=x", "schedule": "0 * * * *", "grace": 0}), 201)
    stream = await Events.open(pay, "value:v", key=pay.key)

    answer(await root(api).put("/v1/namespaces/pay", json={"enabled": False}))
    for member in (pay, root(api, "pay")):
        refusal(await member.get(REQUESTS), 403, "namespace_disabled")
    assert (await stream.until("closed"))[-1]["reason"] == "revoked"
    clock.advance(3600)
    held = api.service.of("pay")

    async def ticks_have_passed():
        due = (await held.triggers.read("t")).due, (await held.notifications.monitors.read("m")).due
        return min(due) > clock() and await listing(other, "/v1/triggers/t/requests")

    await eventually(ticks_have_passed, 30)
    assert len(receiver.received) == 1

    answer(await root(api).put("/v1/namespaces/pay", json={"enabled": True}))
    assert len(await listing(pay, REQUESTS)) == 1
    assert [each["status"] for each in await settled(pay)] == ["delivered"]


@on_one_store
async def test_idle_namespace_is_left_alone_but_its_waiting_delivery_is_not_forgotten(serve, store, receiver):  # noqa: F811
    writer = await serve(followers=False, webhook_retries="3000", **QUICK, **KEYED)
    idle, waiting = await team(writer, "idle"), await team(writer, "waiting")
    receiver.replies = [500]
    for member in (idle, waiting):
        await subscribe(member, url=receiver.url)
    await fail(waiting)
    await settled(waiting, until=lambda each: each["attempts"] == 1)
    faulty, clock = FaultyStore(store), ShiftedClock()
    follower = await serve(faulty, clock=clock, **QUICK, **KEYED)

    async def is_read():
        return await read_through(store) > began

    began = clock()
    await eventually(is_read)
    await follower.stop()
    await store.write([Delete(AWAKE, AWAKE.key_of(row), clock()) async for row in store.scan_all(AWAKE, (0,))])
    await serve(faulty, clock=clock, **QUICK, **KEYED)

    def looks_into(name):
        return faulty.count(when=lambda call: f"\\x00{name}\\x00" in repr(call))

    async def only_one_is_visited():
        faulty.calls.clear()
        await eventually(lambda: faulty.count("scan", DELIVERY_TIMER) >= 10)
        return looks_into("waiting") and not looks_into("idle")

    await eventually(only_one_is_visited, 60)
    clock.advance(4000)
    await receiver.got(2)


@on_one_store
async def test_namespace_gets_half_of_a_process_only_while_another_is_calling(serve, store, monkeypatch):
    faulty = FaultyStore(store)
    api = await serve(faulty, max_calls=4, max_connections=4, followers=False, **KEYED)
    greedy, other = await team(api, "greedy"), await team(api, "other")
    record = await create(greedy)
    monkeypatch.setattr(fairness, "_REMEMBERED", 0)
    streams = [await Events.open(greedy, "value:v", key=greedy.key) for _ in range(3)]
    monkeypatch.undo()
    await create(other)
    refusal(await greedy.get("/v1/events?topic=value:v"), 503, "overloaded", "its share")
    await (await Events.open(other, "value:v", key=other.key)).snapshot()
    answer(await greedy.put("/v1/values/v", json={"value": 1}), 201)
    for stream in streams:
        await stream.until(lambda event: event["item"])

    hold = faulty.hold("get", REQUEST, times=2)
    slow = [asyncio.create_task(greedy.get(path(record))) for _ in range(2)]
    await hold.reached(2)
    refusal(await greedy.get("/v1/me"), 503, "overloaded", "its share")
    await create(other)
    hold.release()
    assert [reply.status for reply in await asyncio.gather(*slow)] == [200, 200]


@on_one_store
async def test_namespace_borrows_half_of_the_senders_while_another_is_sending(serve):
    api = await serve(memory_budget=16, followers=False, **KEYED)
    greedy, other = (SenderShares(api.service.of(name).runtime) for name in ("greedy", "other"))
    greedy.lend(8)
    assert greedy.may_lend(answers=True)
    assert other.may_lend(answers=True)
    assert not greedy.may_lend(answers=True)


@on_one_store
async def test_only_series_outside_default_have_the_namespace(serve):
    api = await serve(tick_scale=0.05, **KEYED)
    for member in (await team(api, "pay"), root(api)):
        await create(member, queue="labelled")

    async def both_are_measured():
        text = (await root(api).get("/metrics")).text
        found = re.findall(r'activity_queue_jobs{(.*)queue="labelled",status="ready"} 1.0', text)
        return sorted(found) == ["", 'namespace="pay",'] and text

    assert "/ns/" not in await eventually(both_are_measured, every=0.2)
