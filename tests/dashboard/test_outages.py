"""What the dashboard says when the service is frozen or gone, and when a reply is lost."""

import re
from contextlib import nullcontext

from playwright.async_api import expect

from tests.dashboard.pages import button, fail_an_attempt, failed_job, hold_changes, rows
from tests.tracking.calls import create, find, read
from tests.web.marks import on_one_store

pytestmark = on_one_store

NOT_KNOWN = "so it is not known whether this was done."


async def run_clock_until(page, locator):
    """A page's timers may be set at any moment, so the clock is moved again and again."""
    for _ in range(200):
        if await locator.is_visible():
            return
        await page.clock.run_for(1000)
    await expect(locator).to_be_visible()


async def lose_replies(page, times):
    async def lose(route):
        nonlocal times
        if route.request.method == "GET" or not times:
            return await route.continue_()
        times -= 1
        await route.fetch()
        return await route.abort()

    await page.route("**/v1/**", lose)


async def test_every_page_says_that_the_service_is_frozen_and_gives_up_on_its_calls(api, page):
    job = await failed_job(api)
    await page.clock.install()
    live = ("", f"requests/{job['uuid']}", "feeds?site=acme")
    for address in (*live, "failures", "search", "outcomes", "queues", "triggers", "monitors", "webhooks"):
        await page.goto(f"{api.url}/#/{address}")
        await expect(page.locator("main .card").first).to_be_visible()
        await expect(page.get_by_text("Loading…")).to_have_count(0)
        await expect(page.locator("#offline")).to_be_hidden()
        await page.route("**/v1/**", lambda route: None)
        await run_clock_until(page, page.locator("#offline"))
        async with page.expect_event("requestfailed") if address not in live else nullcontext():
            await page.clock.run_for(31_000)
        await page.unroute_all(behavior="ignoreErrors")


async def test_change_that_gets_no_answer_times_out_and_is_not_sent_again(api, page):
    await api.put("/v1/triggers/nightly", json={"request": {"queue": "sync"}})
    await page.clock.install()
    release, held = await hold_changes(page)
    await page.goto(f"{api.url}/#/triggers")
    async with page.expect_request("**/run"):
        await button(page, "Run now").click()
    await page.clock.fast_forward(31_000)
    await expect(page.locator("#notice")).to_have_text(f"The service did not answer, {NOT_KNOWN}")
    await expect(button(page, "Run now")).to_be_enabled()
    assert len(held) == 1
    await page.unroute_all(behavior="ignoreErrors")
    release.set()


async def test_stopped_service_is_noticed_while_a_row_is_ticked(api, page):
    await failed_job(api)
    await page.goto(f"{api.url}/#/failures")
    await page.get_by_label("Select all").check()
    await api.stop()
    await expect(page.locator("#offline")).to_be_visible()


async def test_change_that_is_safe_to_repeat_is_repeated_when_its_reply_is_lost(api, page):
    await failed_job(api, "failing")
    job = await create(api, queue="sync")
    await fail_an_attempt(api, delay=600)
    await lose_replies(page, 1)
    await page.goto(f"{api.url}/#/failures")
    await page.get_by_label("Select all").check()
    await button(page, "Retry 1").click()
    await expect(page.locator(".results")).to_have_text("Retried 1 of 1.")
    assert len(await find(api, {"queue": "failing", "in_flight": "true"})) == 1

    await lose_replies(page, 1)
    await page.goto(f"{api.url}/#/failures?show=retrying")
    await expect(rows(page).locator(".why")).to_contain_text(["Attempt 1 of 3"])
    await page.get_by_label("Select all").check()
    await button(page, "Cancel 1").click()
    await button(page, "Cancel it").click()
    await expect(page.locator(".results")).to_have_text("Canceled 1 of 1.")
    assert (await read(api, job))["outcome"] == "canceled"


async def test_retry_that_never_gets_a_reply_is_not_called_a_failure(api, page):
    older, _ = await failed_job(api), await failed_job(api)
    await lose_replies(page, 2)
    await page.goto(f"{api.url}/#/failures")
    await page.get_by_label("Select all").check()
    await button(page, "Retry 2").click()
    await expect(page.locator(".results > b")).to_have_text("Retried 0 of 2, and perhaps 1 more.")
    await expect(page.locator(".results p")).to_contain_text([NOT_KNOWN, "Not tried"])
    await expect(rows(page).locator(".retry")).to_have_text(["waiting", "None"])

    await page.route("**/retry", lambda route: route.fulfill(status=503))
    await page.goto(f"{api.url}/#/requests/{older['uuid']}")
    await button(page, re.compile("^Retry$")).click()
    await expect(page.locator("main .problem")).to_have_text(f"The service answered with error 503, {NOT_KNOWN}")
