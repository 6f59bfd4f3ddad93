"""HTTP as servers speak it."""

import time

import pytest
from aiohttp import web

from activity_service.client import AsyncClient, Unavailable, transport
from tests.support.api import ServedApi


@pytest.fixture
async def server():
    """Answers with its `status`, `reason` and `headers`."""

    async def respond(_):
        served.calls += 1
        return web.json_response({}, status=served.status, reason=served.reason, headers=served.headers)

    app = web.Application()
    app.router.add_route("*", "/", respond)
    served = await ServedApi.start(web.AppRunner(app))
    served.calls, served.status, served.reason, served.headers = 0, 200, None, {}
    yield served
    await served.stop()


async def test_reply_with_long_headers_is_read(server):
    server.reason, server.headers = "K" * 9000, {"Content-Security-Policy": "x" * 9000, "X-Trace": "x" * 60_000}
    async with AsyncClient(server.url, retry_for=0) as client:
        assert await client.call("GET", "/") == {}


@pytest.mark.parametrize("form", ["%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y"])
async def test_retry_after_is_heeded_in_each_form_of_date(server, form):
    date = time.strftime(form, time.gmtime(time.time() + 3600))
    assert 3300 < transport.seconds_in(date) <= 3600
    server.status, server.headers = 503, {"Retry-After": date}
    async with AsyncClient(server.url, retry_for=5) as client:
        with pytest.raises(Unavailable):
            await client.call("GET", "/")
    assert server.calls == 1


@pytest.mark.parametrize("text", ["", "soon", "-1", "Sun Nov  6 08:49:37 1994", f"Sun, 06 Nov {'9' * 30} 08:49:37 GMT"])
def test_retry_after_that_is_past_or_unreadable_asks_for_no_wait(text):
    assert transport.seconds_in(text) == 0
