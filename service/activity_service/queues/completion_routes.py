"""The route by which a busy worker reports several successes in one call."""

import asyncio

from aiohttp import web

from activity_service.errors import OverLimit, Problem
from activity_service.jsontext import JsonObject
from activity_service.ledger.preconditions import ANY_VERSION
from activity_service.tracking.api.batches import BatchResults
from activity_service.tracking.ids import require_uuid
from activity_service.tracking.record import COMPLETE
from activity_service.tracking.tracker import Tracker
from activity_service.web.access import WORK, WRITE
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Anything, Part, Shape, Text, many
from activity_service.web.replies import problem_document, reply

MAX_ITEMS = 100
_AT_ONCE = 16


class Completion(Shape):
    uuid = Text("The job's.", required=True)
    token = Text("Its lease's.", required=True)
    result = Anything("What it gave.")


class Completions(Shape):
    items = many(Part(Completion, "A job that succeeded.", required=True), f"Up to {MAX_ITEMS}.", required=True)


class CompletionRoutes:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker

    @Endpoint("POST", "/v1/completions", (WORK, WRITE), {200: BatchResults}, body=Completions)
    async def complete(self, call: Call) -> web.Response:
        """Report that several jobs succeeded.

        Each stands or falls alone, as a PUT of state 2 and its `result` does with its `Lease-Token`.
        """
        if len(items := call.body["items"]) > MAX_ITEMS:
            raise OverLimit(f"items: a call may have {MAX_ITEMS}. Send them in several.")
        results: list[JsonObject] = []
        for start in range(0, len(items), _AT_ONCE):
            results += await asyncio.gather(*map(self._complete, items[start : start + _AT_ONCE]))
        return reply({"items": results})

    async def _complete(self, item: JsonObject) -> JsonObject:
        try:
            uuid, sent = require_uuid(item["uuid"]), {"state": COMPLETE, "result": item.get("result")}
            await self._tracker.edit(uuid, sent, ANY_VERSION, item["token"], work_key=False, steers=True)
        except Problem as problem:
            return {"status": problem.status, "problem": problem_document(problem)}
        return {"status": 200, "uuid": uuid}
