"""A stand-in for a slow API: it starts maintenance on a database server, and tells how a task stands when asked.

It knows nothing of Activity Service, and would gladly run two jobs on one server.
"""

import argparse
import time
from dataclasses import dataclass, field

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

    async def start(self, request: web.Request) -> web.Response:
        """A call that repeats its Idempotency-Key gets the task that the first one started."""
        task = Task(f"task-{len(self._by_id) + 1}", (await request.json())["job"], self._seconds)
        task = self._by_key.setdefault(request.headers.get("Idempotency-Key", task.id), task)
        self._by_id[task.id] = task
        return web.json_response(task.shown(), status=202)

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
