"""A stand-in for a slow API: it starts maintenance on a database server, and tells how a task stands.

If the start has a `notify` URL, it POSTs the end there. It knows nothing of Activity Service, and would gladly
run two jobs on one server.
"""

import argparse
import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, field

import aiohttp
from aiohttp import web

JOBS = ("backup", "shrink", "re-index")


@dataclass(frozen=True)
class Task:
    id: str
    job: str
    seconds: float
    began: float = field(default_factory=time.monotonic)

    def shown(self) -> dict[str, object]:
        done = min(1.0, (time.monotonic() - self.began) / self.seconds)
        if done == 1 and self.job not in JOBS:
            return {"task_id": self.id, "status": "error", "message": f"The server has no job named {self.job}."}
        return {"task_id": self.id, "status": "done" if done == 1 else "running", "percent": int(100 * done)}


class MaintenanceApi:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._by_key: dict[str, Task] = {}
        self._by_id: dict[str, Task] = {}
        self._callbacks: dict[str, asyncio.Task[None]] = {}

    async def start(self, request: web.Request) -> web.Response:
        """A call that repeats its Idempotency-Key gets the task that the first one started."""
        asked = await request.json()
        task = Task(f"task-{len(self._by_id) + 1}", asked["job"], self._seconds)
        task = self._by_key.setdefault(request.headers.get("Idempotency-Key", task.id), task)
        self._by_id[task.id] = task
        if "notify" in asked:
            self._callbacks[task.id] = asyncio.create_task(self._call_back(task, asked["notify"]))
        return web.json_response(task.shown(), status=202)

    async def _call_back(self, task: Task, url: str) -> None:
        while task.shown()["status"] == "running":
            await asyncio.sleep(0.1)
        with suppress(aiohttp.ClientError):
            async with aiohttp.request("POST", url, json=task.shown()):
                pass

    async def read(self, request: web.Request) -> web.Response:
        if task := self._by_id.get(request.match_info["id"]):
            return web.json_response(task.shown())
        raise web.HTTPNotFound


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8090)
    parser.add_argument("--seconds", type=float, default=20, help="how long each task takes")
    options = parser.parse_args()
    api, app = MaintenanceApi(options.seconds), web.Application()
    app.add_routes([web.post("/servers/{server}/tasks", api.start), web.get("/tasks/{id}", api.read)])
    web.run_app(app, host="127.0.0.1", port=options.port)


if __name__ == "__main__":
    main()
