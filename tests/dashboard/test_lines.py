"""What a request waits for, in the dashboard: its place in line, or a paused queue."""

import re

from playwright.async_api import expect

from tests.client.conftest import client
from tests.client.test_lines import DB1
from tests.dashboard.pages import HOSTILE, button, fact, fail_an_attempt, rows
from tests.queues.calls import claim
from tests.queues.test_controls import pause
from tests.queues.test_depths import join_line
from tests.tracking.calls import create
from tests.web.marks import on_one_store

__all__ = ["client"]


@on_one_store
async def test_blocked_request_tells_its_place_and_leads_to_the_holder(api, client, page):
    holder = await client.create(display_message=HOSTILE, **DB1)
    first, _ = [await client.create(on_conflict="wait", display_message=name, **DB1) for name in ("first", "second")]
    await page.goto(f"{api.url}/#/?status=blocked")
    await expect(rows(page)).to_contain_text([f"Number {number} in line, after the holder" for number in (2, 1)])
    await client.cancel(first.uuid)
    await page.get_by_role("link", name="second").click()
    await expect(fact(page, "Place")).to_have_text(f"Number 1 in line, after {HOSTILE}")
    await fact(page, "Place").get_by_role("link").click()
    await expect(fact(page, "UUID")).to_have_text(holder.uuid)
    await expect(rows(page).locator(".badge")).to_have_text(["waiting", "blocked"])


async def test_canceling_a_holder_tells_of_its_line(api, page):
    holder, waiter, _ = [await join_line(api) for _ in range(3)]
    await fail_an_attempt(api, delay=600)
    question, effect = page.locator("#confirm[open] p"), "2 requests wait in line for its entity."
    await page.goto(f"{api.url}/#/failures?show=retrying")
    await page.get_by_label("Select all").check()
    await button(page, "Cancel 1").click()
    await expect(question).to_contain_text(effect)
    await page.goto(f"{api.url}/#/requests/{holder['uuid']}")
    await button(page, "Cancel request").click()
    await expect(question).to_contain_text(effect)
    await page.goto(f"{api.url}/#/requests/{waiter['uuid']}")
    await expect(fact(page, "UUID")).to_have_text(waiter["uuid"])
    await button(page, "Cancel request").click()
    await expect(question).to_have_text(re.compile(r"its next report\.$"))


async def test_paused_queue_is_said_wherever_its_waiting_job_is_shown(api, page):
    await create(api, queue="sync")
    await claim(api, lease=600)
    job = await create(api, queue="sync")
    await fail_an_attempt(api)
    await create(api, queue="other")
    await pause(api)
    for address in ("", "search", "failures?show=retrying", f"requests/{job['uuid']}"):
        await page.goto(f"{api.url}/#/{address}")
        await page.reload()
        await expect(page.get_by_text("Its queue is paused")).to_have_count(1)
    await pause(api, False)
    await expect(page.get_by_text("Its queue is paused")).to_have_count(0)
