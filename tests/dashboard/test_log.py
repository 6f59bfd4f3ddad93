"""The log on a request's page."""

from pathlib import Path

from playwright.async_api import expect

from activity_service.store.formats import RELEASE_1_1
from tests.dashboard.pages import HOSTILE, button, fact, fail_an_attempt
from tests.queues.calls import claim, lease_of, release
from tests.support.faults import FaultyStore
from tests.tracking.calls import answer, create, path, update
from tests.web.marks import on_one_store


async def write(api, record, *lines, headers=None):
    answer(await api.post(f"{path(record)}/log", json={"lines": lines}, headers=headers))


async def visit(page, api, record):
    await page.goto(f"{api.url}/#/requests/{record['uuid']}")
    await expect(fact(page, "UUID")).to_have_text(record["uuid"])


def texts(page):
    return page.locator(".log .text")


def extent(page):
    return page.locator(".log-card .tally")


async def test_log_is_followed_through_its_attempts_and_past_its_end(api, page):
    record = await create(api, queue="sync")
    await visit(page, api, record)
    await expect(page.get_by_role("heading", name="Log")).to_be_hidden()
    [job] = await claim(api)
    await write(api, job, "Copying", {"text": "Disk full", "stream": "stderr"}, headers=lease_of(job))
    await expect(texts(page)).to_have_text(["Copying", "Disk full"])
    await release(api, job, delay=0, error={"code": "full"})
    [job] = await claim(api)
    await write(api, job, "Again", headers=lease_of(job))
    await update(api, record, state=2, outcome="canceled")
    await expect(fact(page, "Status")).to_have_text("canceled")
    await write(api, record, "Last words")
    await expect(texts(page)).to_have_text(["Copying", "Disk full", "Again", "Last words"])
    await expect(page.locator(".log .stderr .text")).to_have_text(["Disk full"])
    await expect(page.locator(".log .divider")).to_have_text(["Attempt 1", "Attempt 2"])


@on_one_store
async def test_hundred_thousand_lines_are_paged_and_downloaded_but_not_all_drawn(api, page):
    record, lines = await create(api), [f"Line {number}" for number in range(1, 100_001)]
    for start in range(0, len(lines), 10_000):
        await write(api, record, *lines[start : start + 10_000])
    await visit(page, api, record)
    await expect(texts(page).last).to_be_in_viewport()
    assert await texts(page).all_text_contents() == lines[-500:]
    for name, start in (("Earlier", 99_000), ("First", 0), ("Later", 500), ("Latest", 99_500)):
        await button(page, name).click()
        await expect(extent(page)).to_have_text(f"Lines {start + 1:,} to {start + 500:,} of 100,000")
        assert await texts(page).all_text_contents() == lines[start : start + 500]
    async with page.expect_download() as download:
        await button(page, "Download").click()
    assert Path(await (await download.value).path()).read_text().splitlines() == lines
    await write(api, record, *["More"] * 9_999, "The end")
    await expect(texts(page).last).to_have_text("The end")
    await expect(texts(page)).to_have_count(500)


@on_one_store
async def test_lines_hold_still_for_a_reader_who_has_scrolled_up(api, page):
    record = await create(api)
    await write(api, record, *["Old"] * 600)
    await visit(page, api, record)
    await texts(page).first.scroll_into_view_if_needed()
    await expect(button(page, "Latest")).to_be_enabled()
    await write(api, record, "New")
    await update(api, record, display_message="Redrawn")
    await expect(page.get_by_role("heading", level=1)).to_have_text("Redrawn")
    await expect(extent(page)).to_have_text("Lines 101 to 600 of 601")
    await expect(texts(page).first).to_be_in_viewport()
    await texts(page).last.scroll_into_view_if_needed()
    await expect(texts(page).last).to_have_text("New")


@on_one_store
async def test_dropped_lines_are_counted_and_paging_crosses_them(serve, page):
    api = await serve(request_log_size=1)
    record = await create(api)
    for _ in range(8):
        await write(api, record, *["x" * 16_000] * 40)
    dropped = answer(await api.get(f"{path(record)}/log", params={"tail": 1}))["dropped"]
    await visit(page, api, record)
    await expect(extent(page)).to_have_text(f"Lines 309 to 320 of 320 · {dropped} lines dropped")
    numbers, seen = page.locator(".log .number"), []
    while (seen := [*await numbers.all_text_contents(), *seen])[0] != "1":
        await button(page, "Earlier").press("Enter")
        await expect(numbers.first).not_to_have_text(seen[0])
    assert len(set(seen)) == len(seen) == 320 - dropped < 320


@on_one_store
async def test_hostile_text_stays_text_and_fits_a_phone(api, page):
    record = await create(api)
    shown = {
        HOSTILE: HOSTILE,
        "\x1b[31mred\x1b[0m\r": "red",
        "failed\r\x1b[2Kfine\x08\x9b": r"failed\u{d}\u{1b}[2Kfine\u{8}\u{9b}",
        "a\N{RIGHT-TO-LEFT OVERRIDE}txt.exe": r"a\u{202e}txt.exe",
        "w" * 5000: "w" * 5000,
    }
    await write(api, record, *({"text": text, "stream": HOSTILE} for text in shown))
    await page.set_viewport_size({"width": 360, "height": 700})
    await visit(page, api, record)
    await expect(texts(page)).to_have_text(list(shown.values()))
    assert await page.locator("main img").count() == 0
    assert await page.evaluate("document.documentElement.scrollWidth") == 360


@on_one_store
async def test_log_catches_up_after_an_outage(serve, store, page):
    faulty = FaultyStore(store)
    api, other = await serve(faulty), await serve()
    record = await create(other)
    await write(other, record, "Before")
    await visit(page, api, record)
    await expect(texts(page)).to_have_text(["Before"])
    faulty.fail(times=None)
    await expect(page.locator("#offline")).to_be_visible()
    await write(other, record, "During")
    faulty.heal()
    await expect(texts(page)).to_have_text(["Before", "During"])
    await expect(page.locator("#offline")).to_be_hidden()


@on_one_store
async def test_quiet_log_is_no_outage_but_a_poll_that_is_never_answered_is_given_up(api, page):
    record = await create(api)
    await page.clock.install()
    await page.route("**/log?*wait=20", lambda route: None, times=1)
    async with page.expect_request("**/log?*wait=20"):
        await visit(page, api, record)
    await page.clock.fast_forward(10_000)
    assert await page.locator("#offline").is_hidden()
    await write(api, record, "Unheard")
    await page.clock.fast_forward(21_000)
    await expect(texts(page)).to_have_text(["Unheard"])
    await expect(page.locator("#offline")).to_be_hidden()


@on_one_store
async def test_log_waits_in_silence_for_the_end_of_an_upgrade(serve, store, page):
    unfinished = FaultyStore(store)
    unfinished.format = RELEASE_1_1
    api = await serve(unfinished)
    record = await create(api, queue="sync")
    await fail_an_attempt(api)
    await visit(page, api, record)
    await expect(page.locator(".attempt")).to_have_count(1)
    await expect(page.locator("main .problem, #offline, .log-card").filter(visible=True)).to_have_count(0)
    await unfinished.raise_format()
    await write(api, record, "Upgraded")
    await expect(texts(page)).to_have_text(["Upgraded"])
