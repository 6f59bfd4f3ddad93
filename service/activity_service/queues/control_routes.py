"""The routes of those who look after queues: a queue's depth, pausing it, and retrying its work."""

import asyncio

from aiohttp import web

from activity_service.queues.depths import MOST_COUNTED, Depths
from activity_service.queues.pauses import Pauses
from activity_service.queues.retries import Retries
from activity_service.tracking.api.routes import ONE, reply_to_post, uuid_in
from activity_service.tracking.api.shapes import Request
from activity_service.web.access import ADMIN, READ, WRITE
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import MAX_COUNT, Flag, Name, Number, Object, Shape, Whole
from activity_service.web.replies import reply

QUEUE = "/v1/queues/{queue}"


class Queue(Shape):
    name = Name("The name in the path.", dump_only=True)
    paused = Flag("While it is true, no claim takes work.", required=True)
    ready = Whole("Jobs that are due, and wait for a worker.", 0, MOST_COUNTED, dump_only=True)
    delayed = Whole("Jobs that are not due yet.", 0, MOST_COUNTED, dump_only=True)
    running = Whole("Jobs that a worker holds.", 0, MOST_COUNTED, dump_only=True)
    oldest_ready_seconds = Number("The longest wait of a ready job. Null with none.", 0, MAX_COUNT, dump_only=True)
    blocked = Whole("Jobs that wait in line for an entity.", 0, MOST_COUNTED, dump_only=True)
    capped = Flag(f"One of the counts stopped at {MOST_COUNTED:,}.", dump_only=True)


class RetryTerms(Shape):
    secrets = Object("For the new request. Needed if the original had some, unless a trigger made it.")


class ControlRoutes:
    def __init__(self, pauses: Pauses, depths: Depths, retries: Retries) -> None:
        self._pauses = pauses
        self._depths = depths
        self._retries = retries
        self._counting = asyncio.Semaphore(4)  # A count may hold 60,000 keys.

    @Endpoint("GET", QUEUE, (READ,), {200: Queue})
    async def queue(self, call: Call) -> web.Response:
        """Count a queue's jobs. A queue that was never used is empty."""
        name = call.name("queue")
        async with self._counting:
            paused, depth = await asyncio.gather(self._pauses.is_paused(name), self._depths.of(name))
        return reply({"name": name, "paused": paused, **depth._asdict()})

    @Endpoint("PUT", QUEUE, (ADMIN,), {200: Queue}, body=Queue)
    async def pause(self, call: Call) -> web.Response:
        """Pause or resume a queue.

        Once a pause is acknowledged, no claim takes work. Work is still accepted, and leases go on.
        """
        await self._pauses.set(call.name("queue"), call.body["paused"])
        return await self.queue(call)

    @Endpoint("POST", f"{ONE}/retry", (WRITE,), {201: Request, 200: Request}, body=RetryTerms, body_optional=True)
    async def retry(self, call: Call) -> web.Response:
        """Run failed or canceled queued work again, as a new request.

        Called again, it is 200 with that same request. Anything else is 409 `not_retryable`.
        """
        return reply_to_post(call, *await self._retries.retry(uuid_in(call), call.body.get("secrets")))
