"""The dashboard, in chromium."""

import json

from playwright.async_api import expect

from tests.dashboard.pages import ERROR, HOSTILE, button, enter_key, failed_job, rows
from tests.feeds.calls import BRISK, post
from tests.queues.calls import claim
from tests.support.faults import FaultyStore
from tests.tracking.calls import answer, create, fresh, indexed, read, update
from tests.web.marks import on_one_store


async def test_list_is_live_and_a_request_is_opened_and_canceled_by_keyboard(api, page):
    served = await page.goto(api.url)
    assert "default-src 'none'" in served.headers["content-security-policy"]
    await expect(page.get_by_text("Nothing is in flight.")).to_be_visible()
    record = await indexed(api, "host,state", host=HOSTILE, big=10**30)
    await create(api, display_message="A follow-up", state=2, data={"foreignKeys": ["of"], "of": record["uuid"]})
    await update(api, record, state=1, progress=40, display_message=HOSTILE)
    await expect(rows(page)).to_contain_text([f"running{HOSTILE}host {HOSTILE}40%"])
    await rows(page).get_by_role("link").first.focus()
    await create(api)
    await expect(rows(page)).to_have_count(2)
    await page.keyboard.press("Enter")  # The link kept the focus as the list changed around it.

    await expect(page.get_by_role("heading", level=1)).to_have_text(HOSTILE)
    await expect(page.locator("pre")).to_contain_text(str(10**30))
    await expect(page.locator(".keys .chips")).to_have_text([f"host {HOSTILE}state 1", "state 1"])
    await expect(rows(page)).to_contain_text(["A follow-up"])
    for key in ("Tab", "Enter", "Tab", "Enter"):
        await page.keyboard.press(key)
    await expect(page.locator(".timeline li")).to_contain_text(["Waiting", HOSTILE, "Canceled"])
    assert (await read(api, record))["outcome"] == "canceled"
    assert await page.locator("main img").count() == 0
    await page.goto(f"{api.url}/#/requests/{fresh()}")
    await expect(page.get_by_text("There is no request")).to_be_visible()


async def test_search_is_in_an_address_that_can_be_shared(api, page):
    for host in ("db&1", "db2"):
        await create(api, display_message=f"On {host}", data={"indices": ["host,job"], "host": host, "job": "backup"})
    await page.goto(f"{api.url}/#/search")
    await expect(rows(page)).to_have_count(2)
    await page.get_by_role("searchbox").fill("host=db&1")
    await page.keyboard.press("Enter")
    await expect(rows(page)).to_have_count(1)
    assert page.url == f"{api.url}/#/search?host=db%261"
    await page.reload()
    await expect(rows(page)).to_contain_text(["On db&1"])
    await expect(page.get_by_role("searchbox")).to_have_value("host=db&1")
    await page.goto(f"{api.url}/#/search?job=backup")
    await expect(page.locator("main .problem")).to_contain_text("No index begins with job")


async def test_triggers_queues_outcomes_and_feeds(serve, page):
    api = await serve(settle_time=0.6, clock_skew=0.1, **BRISK)
    await api.put("/v1/triggers/a%2Fb", json={"request": {"queue": "sync"}, "schedule": "@yearly"})
    await create(api, queue="sync", state=2, error={"code": "x"})
    await page.goto(f"{api.url}/#/triggers")
    for count in (1, 2):
        await button(page, "Run now").click()
        await expect(page.locator(".runs a")).to_have_count(count)
    await claim(api)
    await page.get_by_role("link", name="Queues").click()
    await expect(rows(page).locator("td")).to_contain_text(["sync", "1", "0", "0", "1", "s", "0", "1"])
    await page.get_by_role("link", name="sync").click()
    await expect(page.get_by_role("img", name="Outcomes by hour: 0 succeeded, 1 failed")).to_be_visible()
    await expect(page.locator("rect.failed")).to_have_count(1)
    await page.get_by_role("link", name="Feeds").click()
    await page.get_by_label("Id").fill("acme")
    await button(page, "Open").click()
    await post(api, site="acme", data={"title": HOSTILE})
    await expect(page.locator(".feed li")).to_contain_text([HOSTILE])


@on_one_store
async def test_it_asks_for_a_key_and_for_a_stronger_one_when_it_needs_that(serve, page):
    api = await serve(api_keys="read:r,write:w")
    record = answer(await api.post("/v1/requests", json={}, key="w"), 201)
    await page.goto(f"{api.url}/#/requests/{record['uuid']}")
    await enter_key(page, "wrong", "may read")
    await enter_key(page, "r", "not known")
    await button(page, "Cancel request").click()
    await button(page, "Cancel it").click()
    await enter_key(page, "w", "stronger")
    await expect(page.locator("dl .badge")).to_have_text("canceled")


@on_one_store
async def test_lost_connection_is_shown_and_the_list_catches_up(serve, store, page):
    faulty = FaultyStore(store)
    api, other = await serve(faulty), await serve()
    record = await create(other)
    await page.goto(api.url)
    await expect(rows(page)).to_have_count(1)
    faulty.fail(times=None)
    await expect(page.locator("#offline")).to_be_visible()
    await update(other, record, state=2)
    faulty.heal()
    await expect(page.locator("#offline")).to_be_hidden()
    await expect(rows(page)).to_have_count(0)
    await api.stop()
    await expect(page.locator("#offline")).to_be_visible()


@on_one_store
async def test_ten_thousand_in_flight_are_counted_and_filtered_but_not_all_drawn(api, page):
    record = await create(api)
    items = (record | {"uuid": fresh(), "display_message": f"Job {number}."} for number in range(10_000))
    events = [*({"type": "snapshot", "item": item} for item in items), {"type": "synced"}]
    stream = "".join(f"data: {json.dumps(event)}\n\n" for event in events)
    await page.route("**/v1/events*", lambda route: route.fulfill(body=stream))  # The benchmark has real ones.
    await page.goto(api.url)
    await expect(page.locator(".tile.waiting b")).to_have_text("10,000")
    await expect(rows(page)).to_have_count(50)
    await page.get_by_label("Filter").fill("job 9876.")
    await expect(rows(page)).to_contain_text(["Job 9876."])


@on_one_store
async def test_it_fits_a_phone_and_follows_the_colour_scheme(api, page):
    record = await indexed(api, "host", host="x" * 300)
    await update(api, record, display_message="y" * 300, url="z" * 300)
    job = await failed_job(api, queue="q" * 200, worker="w" * 200, error=dict.fromkeys(ERROR, "e" * 200))
    await api.put(f"/v1/triggers/{'t' * 200}", json={"request": {"queue": "q" * 200}})
    await page.set_viewport_size({"width": 360, "height": 700})
    requests = [f"requests/{each['uuid']}" for each in (record, job)]
    for address in ("", "failures", "search", *requests, "outcomes", "queues", "triggers", "feeds"):
        await page.goto(f"{api.url}/#/{address}")
        await expect(page.locator("main").locator("tbody tr, .keys a, svg, .empty, form").first).to_be_attached()
        await expect(page.get_by_text("Loading…")).to_have_count(0)
        assert await page.evaluate("document.documentElement.scrollWidth") == 360, address
    for scheme, colour in (("dark", "rgb(16, 18, 24)"), ("light", "rgb(245, 246, 248)")):
        await page.emulate_media(color_scheme=scheme)
        await expect(page.locator("body")).to_have_css("background-color", colour)
    await button(page, "light and dark").click()
    await expect(page.locator("body")).to_have_css("background-color", "rgb(16, 18, 24)")
