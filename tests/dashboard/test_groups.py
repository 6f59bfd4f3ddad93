"""Groups and slots in the dashboard."""

import json
from collections import Counter
from uuid import UUID

from playwright.async_api import expect
from yarl import URL

from tests.dashboard.pages import HOSTILE, button, fact, fail_an_attempt, rows
from tests.groups.calls import add, counted, ended, seal, start
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, read, update
from tests.web.marks import on_one_store

pytestmark = on_one_store


def cells(page):
    return page.get_by_role("link", name="Open the chosen member")


async def test_group_is_one_row_and_its_page_leads_to_each_member(api, page):
    group = await create(api, display_message=HOSTILE, group={})
    await add(api, group, state=2)
    [broken] = await add(api, group, display_message=f"web-2 {HOSTILE}", queue="sync", max_attempts=1)
    [last] = await add(api, group, display_message="web-3", state=1)
    await fail_an_attempt(api)
    await page.goto(api.url)
    await expect(rows(page).get_by_role("img", name="1 succeeded, 1 failed, 1 in flight")).to_be_visible()
    await expect(rows(page)).to_have_count(1)
    await page.get_by_role("link", name=HOSTILE).click()
    await expect(page.locator(".standing")).to_contain_text("Not sealed")
    await expect(rows(page).locator(".badge")).to_have_text(["failed", "running"])

    tip = page.locator(".tip")
    await cells(page).hover(position={"x": 70, "y": 10})
    await expect(tip).to_contain_text("running3 of 3web-3")
    await update(api, last, state=2)
    await expect(tip).to_contain_text("succeeded3 of 3web-3")
    await cells(page).press("f")
    await expect(tip).to_contain_text(f"failed2 of 3web-2 {HOSTILE}")
    await page.keyboard.press("Enter")
    await expect(fact(page, "UUID")).to_have_text(broken["uuid"])
    await fact(page, "Group").get_by_role("link", name=HOSTILE).click()
    await page.get_by_role("link", name="Open 1 failure").click()
    await expect(page.locator(".within")).to_have_text(f"Members of {HOSTILE}")
    await expect(rows(page)).to_contain_text(["KeyError"])

    await seal(api, group)
    await ended(api, group)
    await page.get_by_role("link", name="Failures").click()
    await expect(rows(page)).to_contain_text(["members_failed"])
    await expect(rows(page)).to_have_count(1)
    await page.get_by_label("Groups").select_option("With their members")
    await expect(rows(page)).to_have_count(2)


async def test_group_is_held_resumed_sped_up_canceled_and_retried(api, page):
    group = await start(api, max_running=2)
    await add(api, group, 4, queue="sync")
    await page.goto(f"{api.url}/#/requests/{group['uuid']}")
    standing = page.locator(".standing")
    await button(page, "Hold").click()
    await expect(standing).to_contain_text("held")
    await page.reload()
    await button(page, "Resume").click()
    await expect(standing).to_contain_text("2 at a time")
    await button(page, "Change speed").click()
    await page.get_by_label("Members at a time").fill("3")
    await page.keyboard.press("Enter")
    await expect(rows(page).locator(".badge")).to_have_text(["waiting"] * 3 + ["blocked"])

    await button(page, "Cancel group").click()
    await expect(page.locator("#confirm[open]")).to_contain_text("also cancels 4 members")
    await button(page, "Cancel it").click()
    await counted(api, group, 4, 0, 0, 0, 4)
    await button(page, "Retry").click()
    await page.get_by_role("link", name="Open the retry").click()
    await expect(standing).to_contain_text("runningSealed3 at a time")


async def test_blocked_request_shows_all_holders_and_a_queue_its_limits(api, page):
    group = await start(api, max_running=1)
    terms = {"queue": "sync", "concurrency": {"per": "rack", "max": 2}, "data": {"rack": "r1"}}
    *_, last = await add(api, group, 3, **terms)
    await page.goto(f"{api.url}/#/requests/{last['uuid']}")
    await expect(fact(page, "Waits for")).to_have_text("A slot (rack)")
    await expect(fact(page, "Place")).to_have_text("Number 1 in line")
    await expect(rows(page)).to_contain_text(["waiting", "Waits for a group slot", "Number 1 in line"])
    answer(await api.put("/v1/queues/sync", json={"max_running": 5, "rate": {"claims": 100, "per": 60}}))
    await page.get_by_role("link", name="Queues").click()
    await expect(rows(page)).to_contain_text("5 at a time100 claims in 60 s")
    await page.locator("td[data-label=Blocked] a").click()
    await expect(rows(page)).to_contain_text(["Waits for a slot (rack)", "Waits for a group slot"])


async def test_large_group_is_read_once_and_then_only_where_it_changes(api, page):
    group = await read(api, await start(api))
    outcomes, starts = ["succeeded"] * 6000 + [None] * 6000, []

    async def send_group(route):
        tally = Counter(outcome or "in_flight" for outcome in outcomes)
        counts = {name: tally[name] for name in group["group"]["members"]} | {"total": len(outcomes)}
        events = {"item": group | {"group": group["group"] | {"members": counts}}}, {"type": "synced"}
        await route.fulfill(body="".join(f"data: {json.dumps(event)}\n\n" for event in events))

    async def send_members(route):
        query = URL(route.request.url).query
        first = int(query.get("cursor", 0))
        places = range(first, first + 1000) if "brief" in query else ()
        starts.extend(places[:1])
        items = [{"uuid": str(UUID(int=at)), "outcome": outcomes[at]} for at in places]
        await route.fulfill(json={"items": items, "next_cursor": str(first + 1000) if first < 11_000 else None})

    async def has_read_all():
        return len(starts) >= 12

    await page.route("**/v1/events?*", send_group)
    await page.route("**/members?*", send_members)
    await page.goto(f"{api.url}/#/requests/{group['uuid']}")
    await eventually(has_read_all, 60)
    outcomes[6500] = "failed"

    async def finds_the_failure():
        await cells(page).press("f")
        return "failed6,501 of 12,000" in await page.locator(".tip").text_content()

    await eventually(finds_the_failure, 60, 0.2)
    assert starts[:12] == list(range(0, 12_000, 1000))
    assert min(starts[12:]) == 6000 and len(starts) <= 16
