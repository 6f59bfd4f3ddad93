"""Failures that have been dealt with, and what became of their retries."""

from playwright.async_api import expect

from tests.dashboard.pages import ERROR, button, fail_an_attempt, failed_job, rows
from tests.queues.test_latest_retries import retry
from tests.tracking.calls import create, update
from tests.web.marks import on_one_store


async def test_retry_from_elsewhere_shows_by_one_call_for_the_page_even_while_rows_are_ticked(api, page):
    jobs = [await failed_job(api) for _ in range(3)]
    calls = []
    page.on("request", lambda request: "/v1/" in request.url and calls.append(request.url.split("/v1/")[1]))
    await page.goto(f"{api.url}/#/failures")
    await expect(rows(page).locator(".retry")).to_have_text(["None"] * 3)
    made = await retry(api, jobs[0])
    await expect(rows(page).locator(".retry")).to_have_text(["None", "None", "waiting"])

    await page.get_by_label("Select all").check()
    await update(api, made, state=2)
    await failed_job(api, "other")
    await retry(api, jobs[1])
    await expect(rows(page).locator(".retry")).to_have_text(["None", "waiting", "succeeded"])
    await expect(button(page, "Retry 1")).to_be_enabled()
    assert {call.partition("?")[0] for call in calls} - {"upgrade", "me"} == {"queues", "requests", "retries"}
    assert all(job["uuid"] in call for call in calls if call.startswith("retries") for job in jobs)


async def test_failure_that_its_second_retry_mended_shows_that_outcome(api, page):
    job = await failed_job(api)
    last = await retry(api, await retry(api, job, "failed"), "succeeded")
    await page.goto(f"{api.url}/#/failures")
    await expect(rows(page).locator(".retry")).to_have_text(["succeeded", "succeededAfter 2 retries"])
    await page.goto(f"{api.url}/#/requests/{job['uuid']}")
    await expect(page.locator(".retried.succeeded")).to_contain_text("It was retried 2 times")
    await page.get_by_role("link", name="Open the latest retry").click()
    assert page.url.endswith(last["uuid"])


async def test_only_what_can_be_retried_is_ticked_and_a_filter_hides_what_was(api, page):
    for _ in range(3):
        await retry(api, await failed_job(api, display_message="Dealt with"), "succeeded")
    await create(api, display_message="Not queued", state=2, error=ERROR)
    await failed_job(api, display_message="Wrapped", data={"activity_wrapper": {}})
    await failed_job(api, display_message="Open")
    await page.goto(f"{api.url}/#/failures")
    await page.get_by_label("Select all").check()
    await expect(rows(page).filter(has=page.get_by_role("checkbox")).locator(".name")).to_have_text(["Open"])

    await page.get_by_label("Show").select_option("Not retried")
    await expect(rows(page).locator(".retry")).to_have_text(["None", "By a wrapper", "No queue"])
    assert page.url == f"{api.url}/#/failures?retried=no"
    await page.get_by_label("Select all").check()
    await button(page, "Retry 1").click()
    await expect(page.locator(".results")).to_have_text("Retried 1 of 1.")
    await expect(rows(page).locator(".name")).to_have_text(["Wrapped", "Not queued"])
    await expect(page.get_by_role("checkbox")).to_have_count(0)


@on_one_store
async def test_lists_that_are_not_live_do_not_keep_an_old_status(api, page):
    job = await create(api, queue="sync")
    await fail_an_attempt(api, delay=600)
    await page.goto(f"{api.url}/#/failures?show=retrying")
    await page.get_by_label("Select all").check()
    await update(api, job, state=2)
    await expect(rows(page).locator(".status")).to_have_text(["Left the list"])
    await page.goto(f"{api.url}/#/search")
    await expect(rows(page).locator(".badge")).to_have_text(["succeeded"])
    await create(api)
    await expect(rows(page).locator(".badge")).to_have_text(["waiting", "succeeded"])
