"""Finding failed work in the dashboard, seeing why it failed, and running it again."""

import json
import re
import sys
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest
from playwright.async_api import expect

from tests.dashboard.pages import ERROR, HOSTILE, button, enter_key, fact, fail_an_attempt, failed_job, rows
from tests.feeds.calls import BRISK
from tests.queues.calls import claim
from tests.queues.test_depths import join_line
from tests.support.machine import free_port
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, find, listing, path, read, update
from tests.web.marks import on_one_store

QUICK = {"settle_time": 0.6, "clock_skew": 0.1, **BRISK}


def ago(**span):
    return (datetime.now(UTC) - timedelta(**span)).isoformat()


async def test_two_clicks_lead_from_the_count_to_a_traceback_and_a_third_runs_it_again(serve, page):
    api = await serve(**QUICK)
    queue = f"{HOSTILE}/?&#%"
    job = await create(api, queue=queue, max_attempts=2, display_message=HOSTILE, created=ago(days=3))
    await fail_an_attempt(api, queue, "mail1")
    await fail_an_attempt(api, queue, HOSTILE, dict.fromkeys(ERROR, f"</pre>{HOSTILE}"))
    await page.goto(api.url)

    await page.get_by_role("link", name="Failed, last hour 1").click()
    await expect(rows(page).locator(".why")).to_have_text([f"</pre>{HOSTILE}: </pre>{HOSTILE}Attempt 2 of 2"])
    await expect(page.get_by_label("Queue").locator("option")).to_have_text(["All", queue])
    assert await page.locator("main img").count() == 0
    await rows(page).locator(".why a").click()
    await expect(page.locator(".traceback:visible")).to_have_text([f"</pre>{HOSTILE}"])
    await expect(page.locator(".attempt .worker")).to_have_text([HOSTILE, "mail1"])
    await page.get_by_text("Attempt 1", exact=True).click()
    await button(page, "Retry").click()

    await expect(page.locator(".retried .badge")).to_have_text("waiting")
    [retry] = await claim(api, quote(queue, safe=""))
    assert retry["retry_of"] == job["uuid"]
    await expect(page.locator(".retried .badge")).to_have_text("running")
    await expect(page.locator(".traceback:visible")).to_have_count(2)  # What the reader opened stays open.
    await expect(button(page, "Retry")).to_have_count(0)
    assert await page.locator("main img").count() == 0
    await page.get_by_role("link", name="Open the retry").click()
    await expect(fact(page, "Retry of")).to_have_text(job["uuid"])


async def test_selection_is_retried_and_the_results_say_which_were_refused_and_why(api, page):
    plain = await failed_job(api, display_message="Plain")
    await failed_job(api, display_message="Secret", secrets={"token": "s3"})
    entity = {"exclusive": "host", "data": {"host": "db1"}}
    await failed_job(api, display_message="Busy", **entity)
    holder = await create(api, **entity)
    await create(api, display_message="Not queued", state=2, error=ERROR)
    await failed_job(api, display_message="Left out")
    rival = await failed_job(api, display_message=HOSTILE)

    async def lose_the_race(route):
        await update(api, answer(await api.post(f"{path(rival)}/retry"), 201), state=2)
        await route.continue_()

    await page.route(f"**{path(rival)}/retry", lose_the_race)
    await page.goto(f"{api.url}/#/failures")
    await page.get_by_label("Select all").check()
    await page.get_by_label("Select Left out").uncheck()
    await button(page, "Retry 4").click()

    await expect(page.locator(".results > b")).to_have_text("Retried 1 of 4.")
    reasons = [f"It has a retry already.*{re.escape(HOSTILE)}", "same entity.*Busy", "secrets were erased.*Secret"]
    await expect(page.locator(".results > div")).to_have_text([re.compile(each) for each in reasons])
    await expect(page.locator("tbody :checked")).to_have_count(2)
    waiting = await listing(api, "/v1/requests", {"queue": "sync", "in_flight": "true"})
    assert [each["retry_of"] for each in waiting] == [plain["uuid"]]
    await page.reload()
    await expect(rows(page).locator(".status")).to_have_text(
        ["succeeded", "None", "No queue", "None", "None", "waiting"]
    )

    await page.get_by_role("link", name="Busy").click()
    await button(page, "Retry").click()
    await page.get_by_role("link", name="Open that request").click()
    await expect(fact(page, "UUID")).to_have_text(holder["uuid"])


@on_one_store
async def test_retry_asks_for_the_secrets_that_were_erased(api, page):
    job = await failed_job(api, secrets={"token": "old"})
    await page.goto(f"{api.url}/#/requests/{job['uuid']}")
    for text, shown in (("{token", "must be a JSON object"), (json.dumps({"token": 10**30}), "It was retried")):
        await page.locator("main").get_by_role("button", name="Retry").click()
        await page.get_by_label("Secrets, as a JSON object").fill(text)
        await button(page, "Retry with these").click()
        await expect(page.locator("main")).to_contain_text(shown)
    assert [each["secrets"] for each in await claim(api)] == [{"token": 10**30}]
    await expect(page.locator("textarea")).to_have_value("")


@on_one_store
async def test_selection_asks_once_for_a_key_that_may_write(serve, page):
    api, keyed = await serve(), await serve(api_keys="read:r,write:w")
    for _ in range(3):
        await failed_job(api)
    await page.goto(f"{keyed.url}/#/failures")
    await enter_key(page, "r", "may read")
    await page.get_by_label("Select all").check()
    await button(page, "Retry 3").click()
    await expect(page.locator("#key[open]")).to_contain_text("stronger")
    await page.keyboard.press("Escape")
    await expect(page.locator(".results")).to_contain_text(re.compile(r"Retried 0 of 3\..*write"))
    await expect(page.locator(".results li")).to_have_count(3)
    await button(page, "Retry 3").click()
    await enter_key(page, "w", "stronger")
    await expect(page.locator(".results")).to_have_text("Retried 3 of 3.")


async def test_jobs_between_attempts_are_waiting_on_every_page_and_can_be_canceled(api, page):
    jobs = [await create(api, queue="sync", display_message=name) for name in ("One", "Two")]
    for _ in jobs:
        await fail_an_attempt(api, delay=600)
    await create(api, queue="sync", display_message="On its first attempt")
    await claim(api)
    await page.goto(f"{api.url}/#/requests/{jobs[0]['uuid']}")
    await expect(fact(page, "Status")).to_have_text("waiting")
    await expect(fact(page, "Next attempt")).to_contain_text("In 10 min")
    await expect(page.locator(".timeline li").last).to_contain_text("Waiting")
    for address in ("", "search?queue=sync"):
        await page.goto(f"{api.url}/#/{address}")
        await expect(rows(page).locator(".badge")).to_have_text(["running", "waiting", "waiting"])

    await page.goto(f"{api.url}/#/failures?show=retrying")
    await expect(rows(page).locator(".badge")).to_have_text(["waiting", "waiting"])
    await page.get_by_label("Select all").check()
    await update(api, jobs[1], state=2)
    await button(page, "Cancel 2").click()
    await button(page, "Cancel them").click()
    await expect(page.locator(".results")).to_contain_text(re.compile(r"Canceled 1 of 2\..*Two"))
    assert [(await read(api, job))["status"] for job in jobs] == ["canceled", "succeeded"]
    await page.get_by_role("link", name="Canceled").click()
    await expect(rows(page).locator(".name")).to_have_text(["One"])


@on_one_store
@pytest.mark.parametrize("hours", [-5, 5])
async def test_lease_that_runs_out_shows_whatever_the_browsers_clock_says(api, page, hours):
    await page.clock.set_system_time(datetime.now(UTC) + timedelta(hours=hours))
    await create(api, queue="sync")
    await claim(api, lease=600)
    await page.goto(api.url)
    await expect(rows(page).locator(".badge")).to_have_text(["running"])
    job = await create(api, queue="sync")
    await claim(api, lease=1.5)
    await expect(rows(page).first).to_contain_text(re.compile(r"waiting.*\d s$"))
    await expect(rows(page).locator(".badge")).to_have_text(["waiting", "running"])
    await page.goto(f"{api.url}/#/requests/{job['uuid']}")
    await expect(page.locator(".attempt .badge")).to_have_text(["lease expired"])
    await claim(api, lease=0.5)
    await expect(page.locator(".attempt .badge")).to_have_text(["lease expired"] * 2)
    await expect(fact(page, "Status")).to_have_text("waiting")


@on_one_store
async def test_list_that_is_not_live_does_not_guess_that_a_lease_ran_out(api, page):
    await page.clock.install()
    await create(api, queue="sync", display_message="Renewed since")
    await fail_an_attempt(api)
    await claim(api, lease=600)
    await page.goto(f"{api.url}/#/failures?show=retrying")
    await page.get_by_label("Select Renewed since").check()
    await page.clock.fast_forward("20:00")
    await page.clock.run_for(2000)
    assert await rows(page).locator(".badge").text_content() == "running"


async def test_failures_are_filtered_by_queue_and_by_when_they_ended(api, page):
    old = await failed_job(api, "emails", display_message="Created long ago", created=ago(days=400))
    new = await failed_job(api, "sync", display_message="New")
    await page.goto(f"{api.url}/#/failures")
    await page.locator("main").get_by_label("Ended").select_option("Hour")
    await expect(page).to_have_url(re.compile("range=Hour"))
    await expect(rows(page).locator(".name")).to_have_text(["New", "Created long ago"])
    await page.get_by_label("Queue").select_option("emails")
    await expect(rows(page).locator(".name")).to_have_text(["Created long ago"])
    assert page.url == f"{api.url}/#/failures?queue=emails&range=Hour"
    for bound, found in (("from", new), ("to", old)):
        await page.goto(f"{api.url}/#/failures?{bound}={new['finished']}")
        await expect(rows(page).locator(".name")).to_have_text([found["display_message"]])
    for query, reason in (("from=soon", "not a time"), ("range=Week", "one of Hour"), ("show=x", "one of failed")):
        await page.goto(f"{api.url}/#/failures?{query}")
        await expect(page.locator("main .problem")).to_contain_text(reason)


@on_one_store
async def test_long_list_of_failures_is_paged_and_shows_its_warnings(api, page):
    async def warn(route):  # A backfill is over too soon to be seen.
        await route.fulfill(json=await (await route.fetch()).json() | {"warnings": [HOSTILE]})

    for _ in range(101):
        await create(api, state=2, error=ERROR)
    await page.route("**/v1/requests?*", warn)
    await page.goto(f"{api.url}/#/failures")
    await expect(page.locator(".tally")).to_have_text("100+ found")
    await button(page, "Show more").click()
    await expect(rows(page)).to_have_count(101)
    await expect(page.locator("main .problem")).to_have_text([HOSTILE])


@on_one_store
async def test_every_count_leads_to_a_list_of_as_many(serve, page):
    api = await serve(**QUICK)
    for queue in ("sync", "other"):
        await failed_job(api, queue)
        for outcome in ("succeeded", "canceled"):
            await create(api, queue=queue, state=2, outcome=outcome)
        for not_before in (None, None, ago(hours=-1)):
            await create(api, queue=queue, not_before=not_before)
        await claim(api, queue, lease=600)
    for _ in range(3):
        await join_line(api)
    await create(api, queue="sync", state=2, created=ago(days=3))
    await update(api, await create(api), state=2, error=ERROR)
    for address, links, counts in (
        ("", "a.tile", [2, 5, 2, 3, 3]),
        ("outcomes?queue=other", "a.tile", [6, 1, 1, 1]),
        ("queues", "tr:last-child .figure a", [2, 1, 2, 1, 2, 1]),
    ):
        for at, number in enumerate(counts):
            await page.goto(f"{api.url}/#/{address}")
            await page.locator(links).nth(at).filter(has_text=re.compile(f"{number}$")).click()
            await expect(page.locator("tbody .name")).to_have_count(number)
    await page.goto(f"{api.url}/#/outcomes?range=Year&queue=other")
    await page.locator("rect.failed").dispatch_event("click")
    await expect(rows(page).locator(".why")).to_contain_text(["KeyError"])


async def test_queue_is_paused_and_a_trigger_is_turned_off_with_nothing_else_changed(api, page):
    name = f"{HOSTILE}/?#"
    route = f"/v1/triggers/{quote(name, safe='')}"
    template = {"queue": name, "data": {"big": 10**30, "ratio": 1.0}, "secrets": {"token": "s3"}}
    await api.put(route, json={"request": template, "schedule": "@yearly", "timezone": "Asia/Tokyo"})
    before = answer(await api.get(route))
    await page.goto(f"{api.url}/#/triggers")
    await button(page, "Turn off").click()
    await expect(button(page, "Run now")).to_be_disabled()
    assert answer(await api.get(route))["enabled"] is False
    await button(page, "Turn on").click()
    await button(page, "Run now").click()
    await expect(page.locator(".runs a")).to_have_count(1)
    assert json.dumps(answer(await api.get(route))) == json.dumps(before | {"version": 3})

    await page.get_by_role("link", name="Queues").click()
    await button(page, f"Pause: {name}").click()
    await expect(rows(page).locator(".badge")).to_have_text("paused")
    assert await claim(api, quote(name, safe="")) == []
    await button(page, "Resume").click()
    await expect(rows(page).locator(".badge")).to_have_count(0)
    assert [job["secrets"] for job in await claim(api, quote(name, safe=""))] == [{"token": "s3"}]


@on_one_store
async def test_search_takes_a_uuid_in_any_spelling_and_a_queue_with_an_outcome(api, page):
    job = await failed_job(api, display_message="Lost")
    await create(api, queue="sync")
    await failed_job(api, "other")
    await page.goto(f"{api.url}/#/search")
    await page.get_by_role("searchbox").fill("queue=sync")
    await page.get_by_label("Status").select_option("Failed")
    await button(page, "Search").click()
    await expect(rows(page)).to_contain_text(["LostKeyError: 'address'"])
    await expect(rows(page)).to_have_count(1)
    await page.get_by_role("searchbox").fill("lost")
    await button(page, "Search").click()
    await expect(page.get_by_text("Only task ids were looked at.")).to_be_visible()
    await page.get_by_role("searchbox").fill(f" {{{job['uuid'].upper().replace('-', '')}}} ")
    await button(page, "Search").click()
    await expect(fact(page, "UUID")).to_have_text(job["uuid"])


async def test_demo_has_a_request_with_tracebacks_behind_each_failure_that_it_counts(launch):
    port = free_port()
    demo = await launch([sys.executable, "-m", "activity_service", "demo", "--port", str(port)], port)
    before = {"to": ago(minutes=5), "from": ago(hours=25), "step": "minute"}
    report = answer(await demo.get("/v1/stats", params=before))
    failed = await find(demo, {"outcome": "failed", "created_before": report["to"]})
    assert report["totals"]["failed"] == len(failed) > 10
    attempts = await listing(demo, path({"uuid": failed[0]}) + "/attempts")
    assert ["Traceback" in attempt["error"]["details"] for attempt in attempts] == [True] * 3

    async def fleet_is_being_patched():
        groups = [each["group"] for each in await listing(demo, "/v1/requests", {",members": "false"}) if each["group"]]
        return any(group["sealed"] and group["members"]["total"] == 200 for group in groups)

    await eventually(fleet_is_being_patched, 30, 0.2)
