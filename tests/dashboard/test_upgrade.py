from playwright.async_api import expect

from activity_service.store.formats import RELEASE_1_1
from tests.dashboard.pages import fact, rows
from tests.queues.test_depths import join_line
from tests.support.faults import FaultyStore


async def test_pages_work_and_a_reminder_stays_until_the_upgrade_is_finished(serve, store, page):
    unfinished = FaultyStore(store)
    unfinished.format = RELEASE_1_1
    api = await serve(unfinished)
    _, waiter = [await join_line(api) for _ in range(2)]
    await page.goto(api.url)
    await expect(rows(page).first).to_contain_text("Number 1 in line")
    await page.goto(f"{api.url}/#/requests/{waiter['uuid']}")
    await expect(fact(page, "Waits for")).to_have_text("Its entity")
    await expect(rows(page)).to_have_count(2)
    await page.goto(f"{api.url}/#/queues")
    await expect(page.locator("td[data-label=Blocked]")).to_have_text("\N{EN DASH}")
    await expect(page.get_by_text("activity-service migrate --finish")).to_be_visible()
    await unfinished.raise_format()
    await expect(page.get_by_text("activity-service migrate --finish")).to_be_hidden()
