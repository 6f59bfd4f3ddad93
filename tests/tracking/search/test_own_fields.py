"""`outcome=` and `queue=` find requests by the record's own fields, with no declared index."""

import asyncio
import itertools
import random
from datetime import UTC, datetime, timedelta

from activity_service.tracking.tables import REQUEST, REQUEST_INDEX
from tests.live.clients import SECRET, Events, token
from tests.support.faults import FaultyStore
from tests.tracking.calls import REQUESTS, answer, create, find, refusal, update, uuids

INDICES = ["p", "p,q", "queue", "outcome", "queue,p", "p,outcome", "p,outcome,q", "outcome,queue,q", "p,queue,state"]
ASKED = {"p": "xy", "q": "xy", "queue": ["a", "b", "c"], "outcome": ["succeeded", "failed", "canceled", "won"]}
OWN = ("outcome", "queue")


async def some_request(api, draw):
    data = {"indices": draw.sample(INDICES, draw.randrange(4)), "p": draw.choice("xy"), "q": draw.choice("xy")}
    data |= {name: draw.choice(ASKED[name]) for name in OWN if draw.random() < 0.25}
    created = datetime(2026, 3, 1, tzinfo=UTC) + timedelta(minutes=draw.randrange(9000))
    record = await create(api, data=data, queue=draw.choice([None, "a", "b"]), created=created.isoformat())
    ending = draw.choice([{}, {"state": 1}, *({"state": 2, "outcome": each} for each in ASKED["outcome"][:3])])
    return await update(api, record, **ending)


def is_found(record, asked):
    """Each of the two names is taken either as the record's own field or as a part of an index."""
    indices = [[part for part in each.split(",") if part != "state"] for each in record["data"]["indices"]]
    for own in ((), ("outcome",), ("queue",), OWN):
        parts = asked.keys() - set(own)
        if (
            all(name in asked and record[name] in asked[name] for name in own)
            and (not parts or any(set(index[: len(parts)]) == parts for index in indices))
            and all(record["data"].get(name, record.get(name)) in asked[name] for name in parts)
        ):
            return True
    return False


async def test_any_query_at_any_page_size_equals_a_brute_force_filter(api):
    records = await asyncio.gather(*(some_request(api, random.Random(seed)) for seed in range(90)))
    draw, fruitful = random.Random(1), 0
    shapes = itertools.product([["outcome"], ["queue"], OWN], [[], [], ["p"], ["p", "q"]], range(5))
    for own, others, _ in shapes:
        asked = {name: draw.sample(ASKED[name], draw.choice([1, 2])) for name in (*own, *others)}
        option, states = draw.choice([([], {0, 1, 2})] * 3 + [([("in_flight", "true")], {0, 1}), ([("state", 2)], {2})])
        params = [(name, text) for name, texts in asked.items() for text in texts] + option
        expected = [record["uuid"] for record in records if record["state"] in states and is_found(record, asked)]
        whole = await find(api, params)
        assert sorted(whole) == sorted(expected), params
        assert await find(api, [*params, ("limit", 1 + len(expected) // 5)]) == whole, params
        fruitful += len(expected) > 1
    assert fruitful > 30


async def test_failures_come_newest_first_and_no_success_is_read(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    failed = [await create(api, queue="emails", state=2, outcome="failed") for _ in range(3)]
    await asyncio.gather(*(create(api, queue="emails", state=2) for _ in range(40)))
    for params in ({"outcome": "failed"}, {"outcome": "failed", "queue": "emails"}):
        faulty.calls.clear()
        page = answer(await api.get(REQUESTS, params=params))
        assert (uuids(page["items"]), page["warnings"]) == (uuids(failed)[::-1], [])
        assert sum(len(call.keys) for call in faulty.calls if call.operation == "get_many") == 3
        assert faulty.count("get", REQUEST) == 0


async def test_success_outside_a_queue_has_only_its_state_key(api, store):
    await update(api, await create(api), state=2)
    assert [row["key_name"] async for row in store.walk_all(REQUEST_INDEX)] == ["state"]


async def test_job_that_fails_during_a_scan_is_not_missed(serve, store):
    faulty = FaultyStore(store)
    reader, writer = await serve(store=faulty, followers=False), await serve(followers=False)
    job = await create(writer, queue="emails", state=1)
    between_states = faulty.hold("scan", REQUEST_INDEX, after=True)
    finding = asyncio.create_task(find(reader, {"queue": "emails"}))
    await between_states.reached()
    await update(writer, job, state=2, outcome="failed")
    between_states.release()
    assert await finding == [job["uuid"]]


async def test_query_that_cannot_match_says_why(api):
    await create(api, data={"indices": ["site,host"], "site": "a", "host": "b"})
    assert "Use succeeded or failed" in answer(await api.get(f"{REQUESTS}?outcome=fail"))["warnings"][0]
    assert 'add "rack" to' in answer(await api.get(f"{REQUESTS}?outcome=failed&rack=1"))["warnings"][0]
    assert "begins with host" in answer(await api.get(f"{REQUESTS}?outcome=failed&host=b"))["warnings"][0]


async def test_live_lists_follow_a_job_that_another_instance_fails(serve):
    reader, writer = await serve(), await serve(followers=False)
    waiting = await Events.open(reader, "query:queue=emails&in_flight=true")
    failures = await Events.open(reader, "query:outcome=failed")
    assert await waiting.snapshot() == await failures.snapshot() == []
    await create(writer, queue="other")
    job = await create(writer, queue="emails")
    await waiting.expect("changed", uuid=job["uuid"], status="waiting")
    await update(writer, job, state=2, error={"message": "No route"})
    await waiting.expect("removed", uuid=job["uuid"])
    await failures.expect("changed", uuid=job["uuid"], status="failed")
    await waiting.close(), await failures.close()


async def test_grant_that_names_a_queue_reveals_only_requests_that_declared_it(serve):
    api = await serve(token_secret=SECRET)
    declared = await create(api, queue="emails", data={"indices": ["queue"]})
    mine = await create(api, queue="emails", data={"indices": ["owner"], "owner": "ann"})
    await create(api, queue="emails")
    by_queue, by_owner = token(topics=["query:queue=emails"]), token(topics=["query:owner=ann"])

    assert uuids(answer(await api.get(f"{REQUESTS}?queue=emails", key=by_queue))["items"]) == [declared["uuid"]]
    assert uuids(answer(await api.get(f"{REQUESTS}?queue=emails&owner=ann", key=by_owner))["items"]) == [mine["uuid"]]
    refusal(await api.get(f"{REQUESTS}?queue=emails", key=by_owner), 403)
    stream = await Events.open(api, "query:queue=emails", key=by_queue)
    assert uuids(await stream.snapshot()) == [declared["uuid"]]
    await create(api, queue="emails")
    later = await create(api, queue="emails", data={"indices": ["queue"]})
    await stream.expect("changed", uuid=later["uuid"])
    await stream.close()
