import pytest
from playwright.async_api import expect

expect.set_options(timeout=20_000)


@pytest.fixture
async def page(page):
    """It also fails on a breach of the content security policy, and on a call to another host."""
    faults = []
    page.on("console", lambda message: "Content Security" in message.text and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
    yield page
    await page.unroute_all(behavior="ignoreErrors")
    assert faults == []
