"""The Search page."""

from datetime import UTC, datetime, timedelta

from playwright.async_api import expect

from activity_service.tracking.search import newest
from tests.dashboard.pages import button, rows
from tests.tracking.calls import create, fresh
from tests.web.marks import on_one_store

pytestmark = on_one_store


def ago(**length):
    return (datetime.now(UTC) - timedelta(**length)).isoformat()


def names(page):
    return rows(page).locator(".name")


async def search(page, text):
    await page.get_by_role("searchbox").fill(text)
    await page.keyboard.press("Enter")


async def look_through_everything(page):
    await page.get_by_role("link", name="Look through everything").click()


async def test_pasted_task_id_is_found_whatever_it_looks_like(api, page):
    await page.goto(f"{api.url}/#/search")
    for task_id in ("JOB-7", fresh(), "YWJjZA==", "https://ci.example/run?id=7"):
        await create(api, task_id=task_id)
        await search(page, f"  {task_id} ")
        await expect(names(page)).to_have_text([task_id])


async def test_newest_comes_first_and_a_period_leaves_out_the_older(api, page):
    for job, hours in (("a", 170), ("z", 2), ("m", 50)):
        data = {"indices": ["host,job"], "host": "db 1", "job": job}
        await create(api, display_message=job, created=ago(hours=hours), data=data)
    await create(api, display_message="Elsewhere")
    await page.goto(f"{api.url}/#/search?host=db+1")
    await expect(names(page)).to_have_text(["z", "m", "a"])
    await expect(page.get_by_role("searchbox")).to_have_value('host="db 1"')
    await page.get_by_label("Created").select_option("The last day")
    await button(page, "Search").click()
    await expect(names(page)).to_have_text(["z"])


async def test_no_match_is_said_only_after_a_look_through_everything(api, page):
    await create(api, display_message="Disk full", data={"indices": ["host,job"], "host": "db1", "job": "x", "n": 7})
    await page.goto(f"{api.url}/#/search")
    for text, found in (("FULL disk", 1), ("n=7", 1), ("job = x full", 1), ("n=8", 0), ("empty", 0)):
        await search(page, text)
        await expect(page.locator(".empty")).to_have_text("Nothing found so far.")
        await look_through_everything(page)
        await expect(page.get_by_text("Every request of the period was looked at.")).to_be_visible()
        await expect(rows(page)).to_have_count(found)
        await expect(page.get_by_text("No request matches.")).to_have_count(1 - found)


async def test_scan_shows_how_far_it_has_come_and_is_stopped_and_taken_up_again(api, page, monkeypatch):
    monkeypatch.setattr(newest, "WORKS_FOR", 0)
    await create(api, display_message="Needle", created="2021-03-01T12:00:00Z")
    for year in (2022, 2023):
        await create(api, created=f"{year}-03-01T12:00:00Z")
    await page.route("**/v1/search?*cursor=*", lambda route: None)
    await page.goto(f"{api.url}/#/search")
    await search(page, "needle")
    await look_through_everything(page)
    await expect(page.locator("main .note")).to_contain_text("Looking… Looked back to Mar 1, 2023")
    await button(page, "Stop").click()
    await expect(page.locator("main .note")).to_contain_text("Stopped. Looked back to Mar 1, 2023")
    await expect(page.locator(".empty")).to_have_text("Nothing found so far.")
    await page.unroute_all(behavior="ignoreErrors")
    await button(page, "Keep looking").click()
    await expect(names(page)).to_have_text(["Needle"])


async def test_address_may_name_a_property_that_is_called_like_an_option(api, page):
    await create(api, display_message="Indexed", data={"indices": ["text,scan"], "text": "a", "scan": "b"})
    await create(api, display_message="a b")
    await page.goto(f"{api.url}/#/search?text=a&scan=b")
    await expect(names(page)).to_have_text(["Indexed"])
