"""What the dashboard's tests look for, and the failed job that most of them need."""

import asyncio
from urllib.parse import quote

from playwright.async_api import expect

from tests.queues.calls import claim, release
from tests.tracking.calls import answer, create

HOSTILE = "<img src=x onerror=alert(1)>"
ERROR = {"code": "KeyError", "message": "'address'", "details": "Traceback (most recent call last):\n  in send"}


def rows(page):
    return page.locator("tbody tr")


def button(page, name):
    return page.get_by_role("button", name=name)


def fact(page, name):
    return page.locator(f"dt:text-is('{name}') + dd")


async def hold_changes(page):
    """Keeps each call but a GET from the service until the event is set. Gives that, and the calls' URLs."""
    release, held = asyncio.Event(), []

    async def hold(route):
        if route.request.method != "GET":
            held.append(route.request.url)
            await release.wait()
        await route.continue_()

    await page.route("**/v1/**", hold)
    return release, held


async def enter_key(page, key, reason):
    await expect(page.locator("#key[open] #key-reason")).to_contain_text(reason)
    await page.locator("#key input").fill(key)
    await page.keyboard.press("Enter")


async def fail_an_attempt(api, queue="sync", worker=None, error=ERROR, delay=0):
    [job] = await claim(api, quote(queue, safe=""), worker=worker)
    return answer(await release(api, job, error=error, delay=delay))


async def failed_job(api, queue="sync", worker=None, error=ERROR, **fields):
    await create(api, queue=queue, max_attempts=1, **fields)
    return await fail_an_attempt(api, queue, worker, error)
