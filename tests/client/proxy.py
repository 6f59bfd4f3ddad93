"""A reverse proxy in front of a test's instance, which can answer in its place."""

import pytest
from aiohttp import web

from tests.support.api import ServedApi
from tests.support.cable import Cable


class Proxy:
    def __init__(self, api):
        self._api = api
        self.answers = {}
        """For a method, the `(status, body)` pairs with which its next calls are answered."""
        self.losses = []
        """The methods whose next call is passed on, and then answered with 502."""
        self.down = False
        self.refused = 0

    async def handle(self, request):
        return await self.respond(request)

    async def respond(self, request):
        if self.down or self.answers.get(request.method):
            self.refused += 1
            status, body = (502, "") if self.down else self.answers[request.method].pop(0)
            return web.Response(status=status, text=body)
        headers = {name: value for name, value in request.headers.items() if name in ("Lease-Token", "Authorization")}
        reply = await self._api.request(request.method, request.path_qs, data=await request.read(), headers=headers)
        if request.method in self.losses:
            self.losses.remove(request.method)
            return web.Response(status=502)
        return web.Response(status=reply.status, body=reply.body, content_type="application/json")


@pytest.fixture
async def proxy(api):
    made, app = Proxy(api), web.Application()
    app.router.add_route("*", "/{path:.*}", made.handle)
    served = await ServedApi.start(web.AppRunner(app, handler_cancellation=True))
    made.url = served.url
    yield made
    await served.stop()


@pytest.fixture
async def cable(api):
    made = Cable("127.0.0.1", int(api.url.rpartition(":")[2]))
    await made.plug_in()
    made.url = f"http://127.0.0.1:{made.port}"
    yield made
    made.pull_out()
