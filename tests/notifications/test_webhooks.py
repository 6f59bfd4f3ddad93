"""Which events a webhook is told of, and what it is sent."""

import asyncio

import pytest
from standardwebhooks import WebhookVerificationError

from activity_service.notifications import webhooks
from activity_service.notifications.payloads import headers_of
from activity_service.times import DAY
from activity_service.tracking.tables import REQUEST
from tests.notifications.receivers import (
    QUICK,
    Received,
    deliveries,
    fail,
    journal_is_read,
    settled,
    subscribe,
    try_out,
)
from tests.queues.calls import claim, release
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock
from tests.tracking.calls import answer, create, path, refusal, update

OPS = "/v1/webhooks/ops"


async def test_failure_is_delivered_once_signed_with_the_record_as_get_shows_it(serve, receiver):
    api = await serve(**QUICK)
    hook = await subscribe(api, url=receiver.url)
    await create(api, state=2)
    failed = await fail(api)
    (got,) = await receiver.got()
    assert got.verified(hook["secret"]) == {"type": "request.failed", "timestamp": failed["updated"], "data": failed}

    await journal_is_read(api)
    told = {"id": got.id, "type": "request.failed", "request": failed["uuid"], "time": failed["updated"]}
    went = {"status": "delivered", "attempts": 1, "next_attempt": None, "last_status": 200, "last_error": None}
    assert await settled(api) == [told | went]
    assert len(receiver.received) == 1


async def test_every_way_to_end_is_told(serve, receiver):
    api = await serve(**QUICK)
    await subscribe(api, url=receiver.url, events=["request.failed", "request.canceled"])
    entity = {"exclusive": "host", "data": {"host": "db1"}}
    overdue, replaced = await create(api, timeout=0.1), await create(api, **entity)
    await api.post("/v1/requests?on_conflict=replace", json=entity)
    job = await create(api, queue="sync", max_attempts=1)
    await release(api, *await claim(api))
    assert {each.json["data"]["uuid"]: each.json["data"]["error"]["code"] for each in await receiver.got(3)} == {
        overdue["uuid"]: "deadline_exceeded",
        replaced["uuid"]: "replaced",
        job["uuid"]: "attempts_exhausted",
    }


async def test_query_is_matched_against_the_values_at_the_event(serve, receiver):
    api = await serve(followers=False, **QUICK)
    queries = {"db1": "host=db1", "db2": "host=db2", "seven": "host=7.0", "mail": "queue=mail&outcome=failed"}
    for name, query in queries.items():
        await subscribe(api, name, url=receiver.url, query=query, events=["request.created", "request.failed"])
    moved = await create(api, data={"indices": ["host"], "host": "db1"})
    await update(api, moved, state=2, outcome="failed", data={"host": "db2"})
    await api.delete(path(moved))
    number, _ = [await create(api, data={"indices": ["host"], "host": host}) for host in (7, "7")]
    job = await update(api, await create(api, queue="mail"), state=2, outcome="failed")
    await journal_is_read(api)
    assert {name: [(each["type"], each["request"]) for each in await deliveries(api, name)] for name in queries} == {
        "db1": [("request.created", moved["uuid"])],
        "db2": [("request.failed", moved["uuid"])],
        "seven": [("request.created", number["uuid"])],
        "mail": [("request.failed", job["uuid"])],
    }


async def test_only_events_from_while_it_asked_are_told_even_by_the_journal_alone(serve, receiver):
    admin, writer = await serve(followers=False, **QUICK), await serve(followers=False, **QUICK)
    writer.service.tracker.ledger.listeners.clear()
    await fail(writer, "before")
    await subscribe(admin, url=receiver.url)
    wanted = [await fail(writer)]
    await subscribe(admin, status=200, url=receiver.url, enabled=False)
    await fail(writer, "while disabled")
    await subscribe(admin, status=200, url=receiver.url, events=["request.succeeded"])
    await fail(writer, "after the change")
    wanted.append(await create(writer, state=2))
    await journal_is_read(admin)
    assert [each["request"] for each in await deliveries(admin, limit=1)] == [each["uuid"] for each in wanted[::-1]]


async def test_event_that_is_stamped_before_the_put_and_commits_after_it_is_told(serve, store, receiver):
    faulty = FaultyStore(store)
    admin, writer = await serve(followers=False, **QUICK), await serve(store=faulty, followers=False, **QUICK)
    writer.service.tracker.ledger.listeners.clear()
    swap = faulty.hold("swap", REQUEST)
    failing = asyncio.create_task(fail(writer))
    await swap.reached()
    await subscribe(admin, url=receiver.url)
    swap.release()
    failed = await failing
    await journal_is_read(admin)
    assert [each["request"] for each in await deliveries(admin)] == [failed["uuid"]]


async def test_write_that_never_commits_is_not_told(serve, store, receiver):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False, **QUICK)
    await subscribe(api, url=receiver.url)
    faulty.fail("write", "journal", after=True)
    refusal(await api.post("/v1/requests", json={"state": 2, "outcome": "failed"}), 503)
    await journal_is_read(api)
    assert await deliveries(api) == []


async def test_record_that_is_large_or_gone_is_cut_down(serve, receiver):
    api = await serve(followers=False, **QUICK)
    api.service.tracker.ledger.listeners.clear()
    await subscribe(api, url=receiver.url)
    records = [await fail(api, body="x" * 70_000), await fail(api), await fail(api)]
    for record in records[1:]:
        await api.delete(path(record))
    await create(api, uuid=records[2]["uuid"])
    await serve(**QUICK)
    kept = ("uuid", "outcome", "error", "created", "started", "finished")
    expected = [{name: record[name] for name in kept} | {"truncated": True} for record in records]
    assert sorted((each.json["data"] for each in await receiver.got(3)), key=lambda data: data["created"]) == expected


async def test_both_secrets_sign_for_a_day_after_a_rotation(serve, receiver):
    api = await serve(followers=False)
    old, new = (await subscribe(api, url=receiver.url))["secret"], answer(await api.post(f"{OPS}/rotate"))["secret"]
    assert (await try_out(api))["status"] == "delivered"
    (got,) = receiver.received
    assert got.verified(old)["type"] == got.verified(new)["type"] == "webhook.test"

    hook, now = await api.service.notifications.webhooks.read("ops"), ShiftedClock()()
    later = Received("", headers_of("msg_1", b"{}", hook.secrets(now + DAY), now), b"{}")
    assert later.verified(new) == {}
    with pytest.raises(WebhookVerificationError):
        later.verified(old)


async def test_secrets_are_shown_once_and_survive_being_sent_back(api, receiver):
    url = receiver.url.replace("//", "//ann:hunter2@") + "?token=t0ps3cret"
    made = await subscribe(api, url=url)
    shown = answer(await api.get(OPS))
    again = await subscribe(api, status=200, **shown)
    assert made["secret"].startswith("whsec_") and "secret" not in again
    await fail(api)
    (got,) = await receiver.got()
    assert got.verified(made["secret"]) and got.path.endswith("t0ps3cret") and "Basic" in got.headers["Authorization"]
    replies = "".join([(await api.get(route)).text for route in (OPS, "/v1/webhooks", f"{OPS}/deliveries", "/metrics")])
    assert [secret for secret in (made["secret"], "hunter2", "t0ps3cret") if secret in replies] == []


async def test_name_that_is_used_anew_has_no_past(serve, receiver):
    api = await serve(followers=False, **QUICK)
    await subscribe(api, url=receiver.url)
    await fail(api)
    await settled(api)
    assert (await api.delete(OPS)).status == 204
    refusal(await api.get(f"{OPS}/deliveries"), 404)
    await subscribe(api, url=receiver.url)
    await journal_is_read(api)
    assert await deliveries(api) == []


async def test_bad_webhook_is_refused_with_its_cause(serve, receiver, monkeypatch):
    monkeypatch.setattr(webhooks, "MAX_WEBHOOKS", 1)
    api, url = await serve(api_keys="admin:a,write:w"), {"url": receiver.url}
    for body, cause in (
        ({}, "needs one"),
        ({"url": "ftp://host/"}, "http or https"),
        ({"url": receiver.url + "\r\nX: 1"}, "http or https"),
        (url | {"notify": "json://127.0.0.1"}, "either"),
        (url | {"events": ["request.ended"]}, "request.failed"),
        (url | {"events": []}, "empty"),
        (url | {"query": "limit=1"}, "no limit"),
        (url | {"query": "state=9"}, "state"),
    ):
        refusal(await api.put(OPS, json=body, key="a"), naming=cause)
    refusal(await api.get("/v1/webhooks", key="w"), 403)
    answer(await api.put(OPS, json=url, key="a"), 201)
    refusal(await api.put("/v1/webhooks/more", json=url, key="a"), 400, "limit_exceeded")
    refusal(await api.post(f"{OPS}/deliveries/msg_1/retry", key="a"), 404)
