"""Buttons and dialogs: a click acts once, and a dialog can be left."""

import pytest
from playwright.async_api import expect

from tests.dashboard.pages import button, enter_key, fail_an_attempt, failed_job, hold_changes, rows
from tests.notifications.conftest import listen, receiver
from tests.notifications.receivers import QUICK, settled, subscribe
from tests.tracking.calls import answer, create, find, read
from tests.web.marks import on_one_store

__all__ = ["listen", "receiver"]
pytestmark = on_one_store


def stored_key(page):
    return page.evaluate("sessionStorage.getItem('key')")


async def test_every_control_waits_for_its_call_and_shows_that_it_does(serve, page, receiver):
    api = await serve(**QUICK)
    await subscribe(api, url=receiver.url)
    await api.put("/v1/triggers/nightly", json={"request": {"queue": "nightly"}})
    await failed_job(api)
    failed = await failed_job(api)
    await settled(api, 2)
    await create(api, queue="sync")
    await fail_an_attempt(api, delay=600)
    running = await create(api)
    release, held = await hold_changes(page)
    controls = [
        ("triggers", "run"),
        ("triggers", "toggle"),
        ("webhooks", "test"),
        ("webhooks", "toggle"),
        ("webhooks?name=ops", "retry"),
        ("queues", "toggle"),
        (f"requests/{failed['uuid']}", "retry"),
        ("failures", "Retry"),
        (f"requests/{running['uuid']}", "cancel"),
        ("failures?show=retrying", "Cancel"),
    ]
    for address, key in controls:
        release.clear()
        held.clear()
        await page.goto(f"{api.url}/#/{address}")
        control = page.locator(f"button[data-key={key}]").first
        await expect(control).to_be_visible()
        if address.startswith("failures"):
            await page.get_by_label("Select all").check()
        async with page.expect_request(lambda request: request.method != "GET"):
            await control.click()
            if key.lower() == "cancel":
                await button(page, "Cancel it").click()
        await expect(control).to_have_attribute("aria-busy", "true")
        assert await control.evaluate("button => getComputedStyle(button, '::after').animationName") == "turn"
        await control.dispatch_event("click")
        release.set()
        await expect(page.locator("[aria-busy], dialog[open]")).to_have_count(0)
        assert len(held) == 1, address


async def test_control_keeps_waiting_and_keeps_the_focus_through_a_redraw(api, page):
    await create(api, queue="sync")
    release, _ = await hold_changes(page)
    await page.goto(f"{api.url}/#/queues")
    await button(page, "Pause: sync").press("Enter")
    await create(api, queue="other")
    await expect(rows(page)).to_have_count(2)
    await expect(button(page, "Pause: sync")).to_be_disabled()
    release.set()
    await expect(button(page, "Resume: sync")).to_be_enabled()
    await expect(button(page, "Resume: sync")).to_be_focused()


async def test_double_click_acts_once_though_the_call_is_over_before_its_second_click(api, page):
    await api.put("/v1/triggers/nightly", json={"request": {"queue": "sync"}})
    await page.goto(f"{api.url}/#/triggers")
    for name, notice in (("Run now", "Enqueued"), ("Turn off", "Turned nightly off")):
        await button(page, name).click()
        await expect(page.locator("#notice")).to_contain_text(notice)
        await expect(page.locator("[aria-busy]")).to_have_count(0)
        await page.mouse.down(click_count=2)
        await page.mouse.up(click_count=2)
        await expect(page.locator("[aria-busy]")).to_have_count(0)
    assert len(await find(api, {"queue": "sync"})) == 1
    assert answer(await api.get("/v1/triggers/nightly"))["enabled"] is False


@pytest.mark.parametrize("way_out", ["Close", "Escape"])
async def test_leaving_a_dialog_changes_nothing(serve, page, way_out):
    api, keyed = await serve(), await serve(api_keys="read:r,write:w")
    job, running = await failed_job(api, secrets={"token": "old"}), await create(api)

    async def leave(close="Close"):
        dialog = page.locator("dialog[open]")
        await (button(dialog, close).click() if way_out == "Close" else dialog.press("Escape"))
        await expect(page.locator("dialog[open], [aria-busy]")).to_have_count(0)

    await page.goto(f"{keyed.url}/#/requests/{job['uuid']}")
    await page.locator("#key[open] input").fill("r")
    await leave()
    await expect(page.locator("main .problem")).to_have_text("This takes a key with the scope read.")
    assert await stored_key(page) is None
    await button(page, "Key").click()
    await enter_key(page, "r", "another")

    await button(page, "Retry").click()
    await page.locator("#key[open] input").fill("w")
    await leave()
    await expect(page.locator("main .problem")).to_contain_text("not retried. This takes a key with the scope write.")
    assert await stored_key(page) == "r"

    await button(page, "Retry").click()
    await enter_key(page, "w", "scope write")
    await page.locator("#secrets[open] textarea").fill('{"token": "new"}')
    await leave()
    await expect(page.locator("textarea")).to_have_value("")
    await page.goto(f"{keyed.url}/#/requests/{running['uuid']}")
    await button(page, "Cancel request").click()
    await leave("Keep it")
    assert await find(api, {"in_flight": "true"}) == [running["uuid"]]


async def test_dialog_names_the_scope_and_a_bad_key_does_not_replace_a_good_one(serve, page):
    api, keyed = await serve(), await serve(api_keys="read:r,work:k,admin:a")
    await create(api, queue="sync")
    await page.goto(f"{keyed.url}/#/queues")
    await enter_key(page, "r", "may read")
    for opener, reason in (("Pause", "scope admin"), ("Key", "another")):
        await button(page, opener).click()
        await enter_key(page, "mistyped", reason)
        await enter_key(page, "k", "not known")
        await expect(page.locator("#key[open]")).to_contain_text("stronger")
        await button(page, "Close").click()
        await expect(page.locator("[aria-busy]")).to_have_count(0)
        assert await stored_key(page) == "r"
    await page.get_by_role("link", name="Webhooks").click()
    await enter_key(page, "a", "scope admin")
    await expect(page.get_by_text("There is no webhook")).to_be_visible()
    assert await stored_key(page) == "a"


async def test_question_about_a_request_does_not_outlast_its_page(api, page):
    record = await create(api)
    await page.goto(f"{api.url}/#/requests/{record['uuid']}")
    await button(page, "Cancel request").click()
    await expect(page.locator("dialog[open]")).to_be_visible()
    await page.goto(f"{api.url}/#/queues")
    await expect(page.locator("dialog[open]")).to_have_count(0)
    assert (await read(api, record))["outcome"] is None
