"""Small servers for a wrapper to stand between, and the files that describe them."""

import asyncio
from dataclasses import dataclass, field

import aiohttp
import pytest
from aiohttp import web

from tests.support.waiting import eventually

one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)

ROUTE = {
    "match": '"POST /servers/{server}/tasks"',
    "data": '{ server = "call.path.server" }',
    "indices": '["server"]',
    "exclusive": '"server"',
    "task_id": '"start.body.id"',
    "poll": '{ url = "/tasks/{task_id}", every = 0.05 }',
    "succeeded": "\"poll.body.status == 'done'\"",
    "canceled": "\"poll.body.status == 'stopped'\"",
    "failed": "\"poll.body.status == 'error' || poll.status == `404`\"",
    "progress": '"poll.body.percent"',
    "cancel": '{ method = "DELETE", url = "/tasks/{task_id}" }',
}


def file_for(upstream, base=ROUTE, lease=3, **changes):
    """Values are in TOML. None leaves a key out."""
    route = "".join(f"{key} = {value}\n" for key, value in (base | changes).items() if value is not None)
    head = f'name = "jobs"\nupstream = "{upstream}"\nlease = {lease}\nheaders = {{ Authorization = "Bearer own" }}\n'
    return f"{head}[[route]]\n{route}"


async def until(api, uuid, check):
    async def matching():
        record = (await api.get(f"/v1/requests/{uuid}")).json
        return check(record) and record

    return await eventually(matching, timeout=30, every=0.05)


def ended(api, uuid):
    return until(api, uuid, lambda record: record["outcome"])


def uuid_of(reply):
    return reply.headers["Activity-Request"]


async def cancel(api, uuid):
    assert (await api.put(f"/v1/requests/{uuid}", json={"state": 2, "outcome": "canceled"})).status == 200


class Server:
    tls = None

    async def start(self, handler, port=0):
        self._runner = web.ServerRunner(
            web.Server(handler, auto_decompress=False, handler_cancellation=True), shutdown_timeout=0.01
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", port, ssl_context=self.tls).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"http://127.0.0.1:{self.port}"
        return self

    async def stop(self):
        await self._runner.cleanup()


@dataclass
class Stall:
    """Holds the first call that matches, until `resume` is set."""

    matches: object
    reached: asyncio.Event = field(default_factory=asyncio.Event)
    resume: asyncio.Event = field(default_factory=asyncio.Event)

    async def meet(self, method, path, body=b""):
        if not self.reached.is_set() and self.matches(method, path, body):
            self.reached.set()
            await self.resume.wait()
            return True
        return False

    def wait(self):
        return asyncio.wait_for(self.reached.wait(), 30)


class TaskApi(Server):
    """Its ids count from 0. A test changes `tasks`, or sets `answer` to reply in the API's place."""

    def __init__(self):
        self.tasks, self.calls = [], []
        self.answer = lambda call: None
        self.stall = Stall(lambda *_: False)

    def count(self, method):
        return sum(call.method == method for call in self.calls)

    async def polled(self, times):
        goal = self.count("GET") + times
        await eventually(lambda: self.count("GET") >= goal)

    async def handle(self, call):
        await call.read()
        self.calls.append(call)
        if (reply := self.answer(call)) is None:
            reply = self._usual(call)
        await self.stall.meet(call.method, call.path)
        return reply

    def _usual(self, call):
        if call.method == "POST":
            self.tasks.append({"id": len(self.tasks), "status": "running", "percent": 0})
            return web.json_response(self.tasks[-1], status=202)
        task = self.tasks[int(call.path.rpartition("/")[2])]
        if call.method == "DELETE":
            task["status"] = "stopped"
        return web.json_response(task)


class Gate(Server):
    """Stands before the service. It loses the call that `before` holds, and the reply that `after` holds."""

    def __init__(self, target):
        self._target = target
        self.before = self.after = Stall(lambda *_: False)

    async def handle(self, call):
        body = await call.read()
        if await self.before.meet(call.method, call.path, body):
            return web.Response(status=502)
        passed = "Lease-Token", "Authorization", "If-Match", "If-None-Match"
        headers = {name: call.headers[name] for name in passed if name in call.headers}
        async with aiohttp.request(call.method, self._target + call.raw_path, data=body, headers=headers) as reply:
            answer = web.Response(status=reply.status, body=await reply.read())
        await self.after.meet(call.method, call.path, body)
        return answer
