"""Monitors, on a clock that the tests move."""

import asyncio

import pytest

from activity_service.notifications.tables import MONITOR
from activity_service.tracking.tables import REQUEST
from tests.notifications.receivers import QUICK, subscribe
from tests.support.faults import FaultyStore
from tests.support.waiting import ShiftedClock, eventually
from tests.tracking.calls import REQUESTS, answer, create, listing, moment, path, refusal

NIGHTLY = "/v1/monitors/nightly"
HOURLY = {"query": "job=backup&server=db1", "schedule": "0 * * * *", "grace": 600}


class Site:
    """An hourly job's monitor. No follower runs between the moves of the clock, as if the time had really passed."""

    def __init__(self, serve, store):
        self.clock = ShiftedClock()
        self.store = FaultyStore(store)
        self._serve = serve

    async def start(self):
        self.api = await self._serve(store=self.store, clock=self.clock, followers=False, **QUICK)
        made = answer(await self.api.put(NIGHTLY, json=HOURLY), 201)
        self.first_tick = moment(made["next_check"]).timestamp() - 600
        return made

    def move_to(self, hour, seconds):
        self.clock.advance(self.first_tick + 3600 * hour + seconds - self.clock() / 1e6)

    def run(self, **fields):
        return create(self.api, data={"indices": ["server,job"], "job": "backup", "server": "db1"}, **fields)

    async def checked_at(self, hour, followers=1):
        """Its status, once that hour's tick has been checked."""
        self.move_to(hour, 605)
        running = [await self._serve(store=self.store, clock=self.clock, **QUICK) for _ in range(followers)]

        async def next_check_is_ahead():
            monitor = await self.api.service.notifications.monitors.read("nightly")
            return monitor.due > self.clock()

        await eventually(next_check_is_ahead, 40, 0.1)
        await asyncio.gather(*(each.stop() for each in running))
        return answer(await self.api.get(NIGHTLY))["status"]

    async def misses(self):
        return await listing(self.api, f"{REQUESTS}?{HOURLY['query']}&outcome=failed")


@pytest.fixture
async def site(serve, store):
    site = Site(serve, store)
    site.made = await site.start()
    return site


async def test_monitor_goes_down_once_and_comes_up_with_the_next_run(site, receiver):
    assert (site.made["status"], site.made["last_run"], site.made["timezone"]) == ("new", None, "UTC")
    await subscribe(site.api, url=receiver.url, query="server=db1")
    site.move_to(0, -70)
    await site.run()
    assert await site.checked_at(0, followers=2) == "down"
    assert await site.checked_at(1) == "down"
    (miss,) = await site.misses()
    assert miss["error"]["code"] == "missed_run"
    assert [each.json["data"]["uuid"] for each in await receiver.got()] == [miss["uuid"]]

    site.move_to(2, 590)
    run = await site.run()
    assert await site.checked_at(2) == "up"
    assert answer(await site.api.get(NIGHTLY))["last_run"] == run["created"]
    assert await site.misses() == [miss]


async def test_run_counts_though_it_is_gone_by_the_check(site):
    site.move_to(0, -50)
    await site.api.delete(path(await site.run()))
    assert await site.checked_at(0) == "up"
    assert await site.misses() == []


async def test_miss_is_no_run(site):
    site.move_to(0, 10)
    await site.run(state=2, error={"code": "missed_run"})
    assert await site.checked_at(0) == "down"


async def test_outage_of_many_ticks_ends_in_one_miss(site):
    for hour in (0, 2, 4):
        site.move_to(hour, 1)
        await site.run()
    assert await site.checked_at(5) == "down"
    assert len(await site.misses()) == 1


async def test_outage_in_which_every_run_came_ends_in_none(site):
    for hour in range(3):
        site.move_to(hour, 1)
        await site.run()
    assert (await site.checked_at(2), await site.misses()) == ("up", [])


@pytest.mark.parametrize(("table", "skip"), [(REQUEST, 0), (MONITOR, 1)], ids=["before the miss", "after it"])
async def test_check_that_is_cut_off_still_records_one_miss(site, table, skip):
    cut = site.store.fail("swap", table, skip=skip)
    assert await site.checked_at(0) == "down"
    await cut.reached()
    assert len(await site.misses()) == 1


async def test_grace_defaults_to_five_minutes_or_the_period_and_the_zone_counts(api):
    for schedule, grace in (("@daily", 300), ("*/2 * * * *", 120)):
        shown = (await api.put(NIGHTLY, json={"query": "a=1", "schedule": schedule})).json
        assert shown["grace"] == grace
    shown = answer(await api.put(NIGHTLY, json=shown | {"schedule": "0 9 * * *", "timezone": "Asia/Tokyo"}))
    assert shown["next_check"][11:19] == "00:02:00"
    assert await listing(api, "/v1/monitors") == [shown]
    assert (await api.delete(NIGHTLY)).status == 204
    assert await listing(api, "/v1/monitors") == []


async def test_bad_monitor_is_refused_with_its_cause(api):
    queries = ("", "a=1&a=2", "a[gt]=1", "a=1&state=2", "a=1&outcome=failed", "a=1&created_after=2026-01-01T00:00Z")
    for change, cause in (
        *(({"query": query}, "one value for each") for query in queries),
        ({"query": "indices=a"}, "no request can match"),
        ({"grace": 3601}, "3,600 s apart"),
        ({"schedule": "soon"}, "schedule"),
        ({"timezone": "Mars"}, "timezone"),
    ):
        refusal(await api.put(NIGHTLY, json=HOURLY | change), naming=cause)


async def test_disabled_monitor_judges_no_tick_and_starts_afresh(site):
    assert answer(await site.api.put(NIGHTLY, json=HOURLY | {"enabled": False}))["enabled"] is False
    site.move_to(1, 700)
    assert (await site.api.service.notifications.monitors.read("nightly")).due is None
    again = answer(await site.api.put(NIGHTLY, json=HOURLY))
    assert (again["status"], moment(again["next_check"]).timestamp()) == ("new", site.first_tick + 2 * 3600 + 600)
    assert await site.checked_at(2) == "down"
    (miss,) = await site.misses()
    assert moment(miss["error"]["message"].split()[7].rstrip(",")).timestamp() == site.first_tick + 2 * 3600
