"""Debian's chromium, driven by Playwright."""

import shutil

import pytest
from playwright.async_api import async_playwright


@pytest.fixture(scope="session")
async def browser():
    program = shutil.which("chromium") or pytest.skip("chromium is not installed")
    async with async_playwright() as playwright:
        started = await playwright.chromium.launch(executable_path=program, args=["--no-proxy-server"])
        yield started
        await started.close()


@pytest.fixture
async def page(browser):
    """A page on which any uncaught error fails the test."""
    context = await browser.new_context()
    context.set_default_timeout(20_000)
    opened, errors = await context.new_page(), []
    opened.on("pageerror", errors.append)
    yield opened
    await context.close()
    assert errors == []
