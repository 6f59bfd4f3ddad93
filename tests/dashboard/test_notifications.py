"""The pages of webhooks and monitors."""

from urllib.parse import quote, urlencode

from playwright.async_api import expect

from tests.dashboard.pages import HOSTILE, button, failed_job, rows
from tests.notifications.conftest import listen, receiver
from tests.notifications.receivers import QUICK, fail, journal_is_read, settled, subscribe
from tests.support.waiting import ShiftedClock
from tests.tracking.calls import answer, create
from tests.web.marks import on_one_store

__all__ = ["listen", "receiver"]


@on_one_store
async def test_time_whose_events_may_be_missing_is_shown(serve, page, receiver):
    api = await serve(clock=(clock := ShiftedClock()), followers=False, journal_retention=60, **QUICK)
    await subscribe(api, url=receiver.url)
    clock.advance(600)
    await journal_is_read(api)
    await page.goto(f"{api.url}/#/webhooks?name=ops")
    await expect(page.locator("main .problem")).to_contain_text("Events may be missing from")


@on_one_store
async def test_missed_run_shows_on_its_monitor_and_its_delivery_can_be_retried(serve, page, receiver):
    api, name = await serve(webhook_retries="3600", **QUICK), quote(f"{HOSTILE}/?&", safe="")
    await subscribe(api, name, url=receiver.url)
    receiver.replies += [503, 500]
    monitor = {"query": urlencode({"job": HOSTILE}), "schedule": "* * * * * *"}
    answer(await api.put(f"/v1/monitors/{name}", json=monitor), 201)
    await settled(api, name=name, until=lambda each: each["attempts"])

    await page.goto(f"{api.url}/#/monitors")
    await expect(rows(page).locator(".badge")).to_have_text(["down"])
    await rows(page).get_by_role("link").click()
    await expect(rows(page)).to_contain_text(["missed_run"])

    await page.get_by_role("link", name="Webhooks").click()
    await button(page, "Test").click()
    await expect(page.locator("#notice")).to_contain_text("failed. The receiver answered 500.")
    await page.get_by_role("link", name=HOSTILE).click()
    await expect(rows(page)).to_contain_text(["The receiver answered 503."])
    await button(page, "Retry").click()
    await settled(api, name=name)
    await button(page, "Turn off").click()
    await expect(page.locator("main .problem")).to_contain_text("It is off.")
    await expect(rows(page).locator(".badge")).to_have_text(["delivered"])
    assert await page.locator("main img").count() == 0


@on_one_store
async def test_delivery_of_a_webhook_that_is_off_says_what_it_waits_for(serve, page, receiver):
    api = await serve(**QUICK)
    await subscribe(api, url=receiver.url)
    await fail(api)
    await settled(api)
    await subscribe(api, status=200, url=receiver.url, enabled=False)
    await page.goto(f"{api.url}/#/webhooks?name=ops")
    await button(page, "Retry").click()
    await expect(page.locator("#notice")).to_have_text("It will be sent again once the webhook is turned on.")
    await expect(rows(page)).to_contain_text(["1 try, the next once the webhook is on"])


@on_one_store
async def test_each_cell_that_needs_its_heading_has_it_on_a_phone(serve, page, receiver):
    api = await serve(**QUICK)
    await subscribe(api, url=receiver.url)
    await failed_job(api)
    await create(api, queue="sync", progress=10)
    await api.put("/v1/triggers/nightly", json={"request": {"queue": "sync"}, "schedule": "@yearly"})
    await api.put("/v1/monitors/nightly", json={"query": "job=nightly", "schedule": "@yearly"})
    await page.set_viewport_size({"width": 360, "height": 700})
    shown = "cells => cells.map(cell => getComputedStyle(cell, '::before').content).filter(text => text !== 'none')"
    for address, labels in {
        "": "About|Progress|Age",
        "failures": "Error|Its retry|Ended",
        "queues": "Waiting, due|Waiting, later|Blocked|Running|Longest wait|Succeeded|Failed|Mean time",
        "triggers": "Schedule|Next run|Latest runs, newest first",
        "monitors": "Schedule|Last run|Next check",
        "webhooks": "Tells of|Deliveries, newest first",
        "webhooks?name=ops": "Last try|Age",
    }.items():
        await page.goto(f"{api.url}/#/{address}")
        await expect(page.locator("th", has_text=labels.partition("|")[0])).to_be_attached()
        assert await rows(page).first.locator("td:visible").evaluate_all(shown) == [
            f'"{label}"' for label in labels.split("|")
        ]
        assert await page.evaluate("document.documentElement.scrollWidth") == 360, address
