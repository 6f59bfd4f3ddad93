from datetime import timedelta

from tests.support.waiting import ShiftedClock
from tests.tracking.calls import create, find, moment, path, read, refusal, update


async def test_request_is_kept_for_its_ttl_or_the_default(serve):
    for settings, sent, kept in (
        ({}, {}, timedelta(days=30)),
        ({"default_ttl": 500}, {}, timedelta(seconds=500)),
        ({"default_ttl": 0}, {"ttl": 70}, timedelta(seconds=70)),
    ):
        api = await serve(followers=False, **settings)
        record = await update(api, await create(api, **sent), state=2)
        assert moment(record["expires"]) - moment(record["finished"]) == kept


async def test_ttl_counts_from_completion_and_then_the_request_is_gone(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False)
    record = await create(api, ttl=60, data={"indices": "a", "a": 1})
    clock.advance(3600)
    assert (await read(api, record)).get("expires") is None
    await update(api, record, state=2)
    clock.advance(30)
    assert await find(api, {"a": 1}) == [record["uuid"]]
    clock.advance(31)
    for suffix in ("", "/keys", "/history"):
        refusal(await api.get(path(record) + suffix), 404)
    refusal(await api.put(path(record), json={"state": 2}), 404)
    assert await find(api, {"a": 1}) == await find(api) == []
    assert (await create(api, uuid=record["uuid"], task_id="again"))["state"] == 0


async def test_zero_ttl_keeps_the_request(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False)
    record = await update(api, await create(api), state=2, ttl=0)
    clock.advance(400 * 86400)
    assert (await read(api, record)).get("expires") is None
    assert await find(api) == [record["uuid"]]


async def test_request_created_long_ago_is_found_until_it_expires(api):
    times = ("9999-12-31T23:59:59Z", "1969-12-31T23:59:59Z", "0001-01-01T00:00:00Z")
    records = [await create(api, created=time, state=2, ttl=60) for time in times]
    assert await find(api, {"limit": 1}) == [record["uuid"] for record in records]
