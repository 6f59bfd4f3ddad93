from playwright.async_api import expect

from activity_service.store.formats import RELEASE_1_1
from tests.support.faults import FaultyStore


async def test_reminder_stays_until_the_upgrade_is_finished(serve, store, page):
    unfinished = FaultyStore(store)
    unfinished.format = RELEASE_1_1
    await page.goto((await serve(unfinished)).url)
    await expect(page.get_by_text("activity-service migrate --finish")).to_be_visible()
    await unfinished.raise_format()
    await expect(page.get_by_text("activity-service migrate --finish")).to_be_hidden()
