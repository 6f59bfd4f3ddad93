"""How a request's page explains slow work: its timeline, the usual time and its trace."""

import pytest
from playwright.async_api import expect

from tests.dashboard.pages import fact
from tests.support.waiting import ShiftedClock
from tests.tracking.calls import REQUESTS, answer, create, update
from tests.web.marks import on_one_store

pytestmark = on_one_store

TRACE = "4bf92f3577b34da6a3ce929d0e0e4736"
BACKUP = {"indices": ["host", "host,text", "disks"], "host": "db1", "text": "backup", "disks": ["a", "b"]}


@pytest.fixture
def clock():
    return ShiftedClock()


@pytest.fixture
async def api(serve, clock):
    return await serve(clock=clock)


async def run(api, clock, minutes, outcome="succeeded", **data):
    record = await create(api, state=1, data=BACKUP | data)
    clock.advance(minutes * 60)
    return await update(api, record, state=2, outcome=outcome)


async def test_timeline_says_how_long_it_waited_and_how_long_each_message_lasted(api, clock, page):
    record = await create(api)
    for minutes, change in ((5, {"state": 1, "display_message": "Dumping"}), (40, {"display_message": "Copying"})):
        clock.advance(minutes * 60)
        await update(api, record, **change)
    await page.goto(f"{api.url}/#/requests/{record['uuid']}")
    steps = page.locator(".timeline li")
    await expect(steps).to_contain_text(["Waitingwaited 5 min", "Dumpinglasted 40 min", "so far"])
    clock.advance(3 * 60)
    await update(api, record, state=2)
    await expect(steps).to_contain_text(["waited 5 min", "lasted 40 min", "Copyinglasted 3 min", "Succeeded"])
    await expect(fact(page, "Waited")).to_have_text("5 min")
    await expect(fact(page, "Duration")).to_have_text("43 min")


async def test_usual_time_is_the_median_of_at_least_three_successes_with_the_same_values(api, clock, page):
    first, *_ = [await run(api, clock, minutes) for minutes in (10, 14, 50)]
    await run(api, clock, 90, disks=["a"])
    slow = await run(api, clock, 30, "failed")
    await page.goto(f"{api.url}/#/requests/{slow['uuid']}")
    await expect(fact(page, "Usually")).to_have_text("14 min, the median of 3 like it that succeeded")
    await expect(page.locator(".far-over")).to_have_text("Far over the usual time: 30 min, against 14 min.")
    async with page.expect_event("requestfinished", lambda request: "/v1/search" in request.url):
        await page.goto(f"{api.url}/#/requests/{first['uuid']}")
    await expect(fact(page, "Duration")).to_have_text("10 min")
    await expect(fact(page, "Usually")).to_have_count(0)


async def test_request_in_flight_becomes_far_over_while_it_is_watched(api, page):
    for _ in range(22):
        await create(api, queue="sync", state=2)
    record = await create(api, queue="sync")
    await page.goto(f"{api.url}/#/requests/{record['uuid']}")
    await expect(fact(page, "Usually")).to_contain_text("the median of 20")
    await expect(page.locator(".far-over")).to_contain_text("so far")


async def test_trace_is_a_link_if_the_service_has_a_url_for_it(api, serve, page):
    linking = await serve(trace_url="https://traces.example/{trace_id}")
    headers = {"traceparent": f"00-{TRACE}-00f067aa0ba902b7-01"}
    record = answer(await api.post(REQUESTS, json={}, headers=headers), 201)
    await page.goto(f"{api.url}/#/requests/{record['uuid']}")
    await expect(fact(page, "Trace").locator("> code")).to_have_text(TRACE)
    await page.goto(f"{linking.url}/#/requests/{record['uuid']}")
    await expect(page.get_by_role("link", name=TRACE)).to_have_attribute("href", f"https://traces.example/{TRACE}")
