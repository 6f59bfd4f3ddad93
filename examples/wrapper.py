"""Stands in front of the maintenance API, and tracks each call to it. It keeps nothing of its own.

The request is tracked before the API is called, and its uuid is that call's idempotency key. So wherever the wrapper
dies, an index query at its next start finds the work, and the API is never asked for it twice.
"""

import argparse
import asyncio
import logging
import uuid
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

import aiohttp
from aiohttp import web

from activity_service.client import AlreadyComplete, AsyncClient, EntityBusy, Invalid, NotFound, Request, Unavailable

NAME = "db-maintenance"
POLL_SECONDS = 0.5

log = logging.getLogger(NAME)


class Wrapper:
    def __init__(self, api_url: str) -> None:
        self._api_url = api_url
        self._activity = AsyncClient()
        self._following: set[asyncio.Task[None]] = set()

    async def lifetime(self, _: web.Application) -> AsyncIterator[None]:
        timeout = aiohttp.ClientTimeout(10)
        http = aiohttp.ClientSession(timeout=timeout, raise_for_status=True, max_field_size=65536)
        async with self._activity, http as self._http:
            async for request in self._activity.find(wrapper=NAME, in_flight=True):
                self._follow(request)
            yield
            for task in self._following:
                task.cancel()
            await asyncio.gather(*self._following, return_exceptions=True)

    async def start(self, call: web.Request) -> web.Response:
        server, job = call.match_info["server"], call.match_info["job"]
        try:
            request = await self._activity.create(
                uuid.uuid4(),
                method="POST",
                url=f"{self._api_url}/servers/{server}/tasks",
                body={"job": job},
                display_message=f"Starting {job} on {server}",
                data={"indices": ["server,job", "wrapper"], "server": server, "job": job, "wrapper": NAME},
                exclusive="server",
                timeout=3600,
            )
        except EntityBusy as busy:
            return web.json_response({"error": f"{server} is busy.", "uuid": busy.holder}, status=409)
        except (Invalid, Unavailable) as refusal:
            return web.json_response({"error": refusal.detail}, status=400 if isinstance(refusal, Invalid) else 503)
        self._follow(request)
        return web.json_response({"uuid": request.uuid}, status=202)

    def _follow(self, request: Request) -> None:
        task = asyncio.create_task(self._follow_to_the_end(request))
        self._following.add(task)
        task.add_done_callback(self._following.discard)

    async def _follow_to_the_end(self, request: Request) -> None:
        """It stops early if the request is canceled, deleted or overdue."""
        with suppress(AlreadyComplete, NotFound):
            while request.in_flight:
                try:
                    request = await self._activity.update(request.uuid, **_progress(request, await self._ask(request)))
                except (aiohttp.ClientError, TimeoutError, Unavailable) as trouble:
                    log.warning("Will try %s again: %s", request.uuid, trouble)
                    with suppress(Unavailable):
                        request = await self._activity.get(request.uuid)
                await asyncio.sleep(POLL_SECONDS)

    async def _ask(self, request: Request) -> Any:
        if request.task_id:
            asking = self._http.get(f"{self._api_url}/tasks/{request.task_id}")
        else:
            asking = self._http.post(str(request.url), json=request.body, headers={"Idempotency-Key": request.uuid})
        async with asking as response:
            return await response.json()


def _progress(request: Request, task: dict[str, Any]) -> dict[str, Any]:
    told = {"task_id": task["task_id"], "display_message": "{job} on {server}".format(**request.data)}
    if task["status"] == "error":
        return told | {"state": 2, "error": {"code": "task_failed", "message": task["message"]}}
    return told | {"state": 2 if task["status"] == "done" else 1, "progress": task["percent"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8091)
    parser.add_argument("--api", default="http://127.0.0.1:8090", help="the maintenance API")
    options = parser.parse_args()
    wrapper, app = Wrapper(options.api), web.Application()
    app.cleanup_ctx.append(wrapper.lifetime)
    app.add_routes([web.post(r"/servers/{server:[\w.-]+}/{job}", wrapper.start)])
    web.run_app(app, host="127.0.0.1", port=options.port)


if __name__ == "__main__":
    main()
