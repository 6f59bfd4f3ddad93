"""Receivers on loopback, and the calls that these tests make."""

import asyncio
import json
from typing import NamedTuple

from aiohttp import web
from standardwebhooks import Webhook

from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, listing

QUICK = {"settle_time": 1.0, "clock_skew": 0.1}


class Received(NamedTuple):
    path: str
    headers: dict
    body: bytes

    @property
    def id(self):
        return self.headers["webhook-id"]

    @property
    def json(self):
        return json.loads(self.body)

    def verified(self, secret):
        return Webhook(secret).verify(self.body, self.headers)


class Receiver:
    """It gives `replies` in turn, and then 200. One is a status, a response, or a coroutine function of the request."""

    def __init__(self):
        self.received = []
        self.replies = []
        self.url = ""
        self._runner = web.ServerRunner(web.Server(self._handle), shutdown_timeout=0.1)

    async def start(self, host):
        await self._runner.setup()
        await web.TCPSite(self._runner, host, 0).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"http://{host}:{self.port}/in"

    async def stop(self):
        await self._runner.cleanup()

    async def got(self, count=1, timeout=30):
        await eventually(lambda: len(self.received) >= count, timeout)
        return self.received

    async def _handle(self, request):
        body = b"" if request.method == "CONNECT" else await request.read()
        self.received.append(Received(request.raw_path, dict(request.headers), body))
        reply = self.replies.pop(0) if self.replies else 200
        return (
            web.Response(status=reply) if isinstance(reply, int) else await reply(request) if callable(reply) else reply
        )


async def hang(request):
    await asyncio.Event().wait()


async def subscribe(api, name="ops", status=201, **webhook):
    return answer(await api.put(f"/v1/webhooks/{name}", json=webhook), status)


def fail(api, message="Disk full", **fields):
    return create(api, state=2, error={"code": "io", "message": message}, **fields)


def deliveries(api, name="ops", limit=100):
    return listing(api, f"/v1/webhooks/{name}/deliveries", {"limit": limit})


async def settled(api, count=1, name="ops", until=lambda each: each["status"] != "pending"):
    async def enough_are_there():
        found = await deliveries(api, name, 1000)
        return len(found) >= count and all(map(until, found)) and found

    return await eventually(enough_are_there, 30, 0.05)


async def journal_is_read(api):
    """Up to now, so that whatever the followers would add has been added."""
    await api.service.reader.catch_up()


async def try_out(api, name="ops"):
    return answer(await api.post(f"/v1/webhooks/{name}/test"))
