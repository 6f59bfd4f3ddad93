"""Every costly input at once, to a process that has 512 MB."""

import asyncio
import re
import sys
from collections import Counter
from pathlib import Path
from urllib.parse import quote

import pytest
from yarl import URL

from tests.live.clients import SECRET, Events, token
from tests.support.machine import free_port
from tests.tracking.calls import REQUESTS, answer
from tests.web.wire import MARKS, Wire, compact, gzip_bomb, head, unfinished_head

CAP = 512_000_000
CAPPED = f"""
import resource, runpy
resource.setrlimit(resource.RLIMIT_DATA, ({CAP}, {CAP}))
runpy.run_module("activity_service", run_name="__main__")
"""
KEY = "the-key-of-this-test-and-of-nothing-else"
TEXT = "x" * 1_040_000
VALUES = [f"v{number}" for number in range(40)]


class Crowd:
    """Each public coroutine sends one kind of input, and returns the statuses that it got."""

    def __init__(self, api):
        self.api = api
        self.wires = []
        self.token = token(seconds=600, topics=["value:*"], set=["value:*"])

    async def fill(self):
        numbers = compact({"data": {"indices": ["a"], "a": [1.5] * 260_000}})
        hollow = compact({"state": 2, "body": [{}] * 349_000})
        template, value = compact({"request": {"queue": "q", "body": TEXT}}), compact({"value": TEXT})
        replies = await asyncio.gather(
            *(self._call("POST", REQUESTS, body) for body in [numbers] * 8 + [hollow] * 20),
            *(self._call("PUT", f"/v1/triggers/t{number}", template) for number in range(59)),
            *(self._call("PUT", f"/v1/values/{name}", value) for name in VALUES),
        )
        assert set(replies) == {201}
        hook = await self.api.put("/v1/triggers/hook", json={"request": {"queue": "q", "ttl": 1}}, key=KEY)
        self.hook = answer(hook, 201)["hook_url"]

    async def marks(self):
        return [await self._call("POST", URL(f"{self.api.url}/v1/hooks/{quote(MARKS)}/x", encoded=True), key=None)]

    async def spaces(self):
        return [await self._call("POST", REQUESTS, compact({"url": " " * 40_000 + "@"}))]

    async def lists(self):
        routes = [f"{REQUESTS}?in_flight=true", *[f"{REQUESTS}?state=2"] * 4, "/v1/triggers"]
        return await asyncio.gather(*(self._call("GET", route) for route in routes))

    async def unread_streams(self):
        return await self._raw(60, head("GET", "/v1/events?topic=query:state%3D2", KEY))

    async def snapshot(self):
        stream = await Events.open(self.api, *(f"value:{name}" for name in VALUES), key=KEY)
        kinds = Counter()
        while kinds[b"synced"] < len(VALUES):
            line = await stream.response.content.readline()
            assert line and b'"type":"closed"' not in line[:100], (kinds, line)
            kinds.update(re.findall(rb'"type":"(\w+)"', line[:100]))
        await stream.close()
        assert kinds == {b"snapshot": 40, b"synced": 40}
        return [200]

    async def heads(self):
        return await self._raw(300, unfinished_head(1_200_000))

    async def idle_sockets(self):
        wires = [await self._open(b"") for _ in range(50)]
        assert not any([await wire.rest() for wire in wires])
        return []

    async def bomb(self):
        bomb = gzip_bomb(500)
        return await self._raw(1, head("POST", REQUESTS, Content_Encoding="gzip", Content_Length=len(bomb)) + bomb)

    async def stalled_bodies(self):
        return await self._raw(512, head("PUT", "/v1/values/a", self.token, Content_Length=100))

    async def token_streams(self):
        bob, statuses = token("bob", 600, topics=["value:*"]), []
        for _ in range(3):
            statuses += await self._raw(40, head("GET", "/v1/events?topic=value:none", bob))
        return statuses

    async def hook_flood(self):
        return await asyncio.gather(*(self._call("POST", self.hook, key=None) for _ in range(200)))

    async def _call(self, method, route, body=None, key=KEY):
        return (await self.api.request(method, route, data=body, key=key)).status

    async def _open(self, sent):
        self.wires.append(wire := await Wire.open(self.api, sent))
        return wire

    async def _raw(self, count, sent):
        async def status():
            return (await (await self._open(sent)).reply()).status

        return await asyncio.gather(*(status() for _ in range(count)))


EXPECTED = {
    Crowd.marks: {400},
    Crowd.spaces: {201},
    Crowd.lists: {200},
    Crowd.unread_streams: {200},
    Crowd.snapshot: {200},
    Crowd.heads: {431},
    Crowd.idle_sockets: set(),
    Crowd.bomb: {401},
    Crowd.stalled_bodies: {408, 429},
    Crowd.token_streams: {200, 429},
    Crowd.hook_flood: {201, 429},
}


@pytest.mark.alone
async def test_capped_process_answers_every_costly_input_at_once_and_stays_healthy(launch, store_url):
    port = free_port()
    flags = ["--store", store_url, "--port", str(port), "--head-timeout", "10", "--hook-rate", "60"]
    secrets = {"ACTIVITY_API_KEYS": f"admin:{KEY}", "ACTIVITY_TOKEN_SECRET": SECRET}
    api = await launch([sys.executable, "-c", CAPPED, "serve", *flags], port, secrets)
    crowd = Crowd(api)

    async def send_all():
        await crowd.fill()
        return await asyncio.gather(*(send(crowd) for send in EXPECTED))

    sending, probes = asyncio.create_task(send_all()), []
    try:
        while not sending.done():
            probes.append((await asyncio.wait_for(api.get("/healthz"), 10)).status)
            await asyncio.wait([sending], timeout=0.1)
    finally:
        sending.cancel()
        for wire in crowd.wires:
            wire.close()

    seen = {send: set(statuses) for send, statuses in zip(EXPECTED, sending.result(), strict=True)}
    # A long head that finds the budget for heads used up is turned away before it reaches its own limit.
    for send in (Crowd.heads, Crowd.marks):
        seen[send] = {min(EXPECTED[send]) if status == 503 else status for status in seen[send]}
    assert seen == EXPECTED
    assert set(probes) == {200}
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{api.process.pid}/status").read_text())[1])
    print(f"Peak memory: {peak // 10**6} MB")
    assert peak < CAP
    assert "MemoryError" not in api.log
