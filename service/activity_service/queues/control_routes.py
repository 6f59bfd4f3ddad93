"""The routes of those who look after queues: a queue's depth, pausing it, and retrying its work."""

import asyncio

from aiohttp import web
from msgspec.structs import asdict

from activity_service.errors import Invalid
from activity_service.jsontext import JsonObject
from activity_service.queues.depths import MOST_COUNTED, Depths
from activity_service.queues.limits import MOST, Limit, Limits
from activity_service.queues.pauses import Pauses
from activity_service.queues.retries import Retries
from activity_service.tracking.api.routes import ONE, reply_to_post, uuid_in
from activity_service.tracking.api.shapes import Request
from activity_service.web.access import ADMIN, READ, WRITE
from activity_service.web.dry_runs import DryRun, Previewed, is_dry, preview
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import MAX_COUNT, Flag, Name, Number, Object, Part, Shape, Whole
from activity_service.web.replies import reply

QUEUE = "/v1/queues/{queue}"
_NEWER = ("blocked", "max_running", "rate")


class Rate(Shape):
    claims = Whole("The most claims in any such span.", 1, MOST, required=True)
    per = Number("The span, in seconds.", 0.1, 86400, required=True)


class Queue(Previewed):
    name = Name("The name in the path.", dump_only=True)
    paused = Flag("While it is true, no claim takes work.")
    max_running = Whole("The most jobs that workers may hold at once. Null removes it.", 1, MOST)
    rate = Part(Rate, "Limits how often jobs are claimed. Null removes it.")
    ready = Whole("Jobs that are due, and wait for a worker.", 0, MOST_COUNTED, dump_only=True)
    delayed = Whole("Jobs that are not due yet.", 0, MOST_COUNTED, dump_only=True)
    running = Whole("Jobs that a worker holds.", 0, MOST_COUNTED, dump_only=True)
    oldest_ready_seconds = Number("The longest wait of a ready job. Null with none.", 0, MAX_COUNT, dump_only=True)
    blocked = Whole("Jobs that wait in line for an entity or a slot.", 0, MOST_COUNTED, dump_only=True)
    capped = Flag(f"One of the counts stopped at {MOST_COUNTED:,}.", dump_only=True)


class RetryTerms(Shape):
    secrets = Object("For the new request. Needed if the original had some, unless a trigger made it.")


class ControlRoutes:
    def __init__(self, pauses: Pauses, limits: Limits, depths: Depths, retries: Retries) -> None:
        self._limits = limits
        self._pauses = pauses
        self._depths = depths
        self._retries = retries
        self._counting = asyncio.Semaphore(4)  # A count may hold 60,000 keys.

    @Endpoint("GET", QUEUE, (READ,), {200: Queue})
    async def queue(self, call: Call) -> web.Response:
        """Count a queue's jobs. A queue that was never used is empty."""
        return reply(await self._shown(call))

    async def _shown(self, call: Call) -> JsonObject:
        name = call.name("queue")
        async with self._counting:
            paused, depth = await asyncio.gather(self._pauses.is_paused(name), self._depths.of(name))
        limit = await self._limits.ledger.read(name) or Limit(name=name)
        shown = {
            "name": name,
            "paused": paused,
            **depth._asdict(),
            "max_running": limit.max_running,
            "rate": limit.rate and asdict(limit.rate),
        }
        return {field: value for field, value in shown.items() if call.upgraded or field not in _NEWER}

    @Endpoint("PUT", QUEUE, (ADMIN,), {200: Queue}, body=Queue, parameters=DryRun)
    async def put(self, call: Call) -> web.Response:
        """Pause or resume a queue, or set its limits. A field that is not sent stays.

        Once a pause is acknowledged, no claim takes work. Work is still accepted, and leases go on.
        """
        if call.body.get("paused") is None and call.body.keys().isdisjoint(("max_running", "rate")):
            raise Invalid("paused: send it, or max_running, or rate.")
        if is_dry(call):
            pause = {} if call.body.get("paused") is None else {"paused": call.body["paused"]}
            before = await self._shown(call)
            return preview(Queue, before, before | await self._limits.admit(call.body) | pause, dict)
        await self._limits.change(call.name("queue"), call.body)
        if call.body.get("paused") is not None:
            await self._pauses.set(call.name("queue"), call.body["paused"])
        return await self.queue(call)

    @Endpoint("POST", f"{ONE}/retry", (WRITE,), {201: Request, 200: Request}, body=RetryTerms, body_optional=True)
    async def retry(self, call: Call) -> web.Response:
        """Run failed or canceled queued work again, as a new request. For a group, run its failed members again.

        Called again, it is 200 with that same request. Anything else is 409 `not_retryable`.
        """
        return reply_to_post(call, *await self._retries.retry(uuid_in(call), call.body.get("secrets")))
