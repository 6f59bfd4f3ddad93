"""A request in the form that pollers of long-running operations read."""

from aiohttp import web

from activity_service.errors import Forbidden
from activity_service.jsontext import JsonObject
from activity_service.times import format_optional
from activity_service.tracking.api.routes import OPERATIONS, reads_request, uuid_in
from activity_service.tracking.api.shapes import Failure
from activity_service.tracking.api.views import for_token
from activity_service.tracking.notes import without_details
from activity_service.tracking.record import FAILED, IN_PROGRESS, SUCCEEDED, Record
from activity_service.tracking.tracker import Tracker
from activity_service.web.access import READ
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Anything, Number, Part, Shape, Text, Time
from activity_service.web.replies import reply
from activity_service.web.tokens import Token

_STATUSES = ("NotStarted", "Running", "Succeeded", "Failed", "Canceled")
_FIELDS = {
    "startedAt": "started",
    "finishedAt": "finished",
    "percentComplete": "progress",
    "result": "result",
    "error": "error",
}


class Operation(Shape):
    id = Text("The request's uuid.", required=True)
    status = Text("Where it stands.", among=_STATUSES, required=True)
    started = Time("When it reached state 1.", data_key="startedAt")
    finished = Time("When it reached state 2.", data_key="finishedAt")
    progress = Number("Its progress, and 100 once it has succeeded.", 0, 100, data_key="percentComplete")
    result = Anything("Its result.")
    error = Part(Failure, "Why it failed.")


class OperationRoutes:
    def __init__(self, tracker: Tracker) -> None:
        self._tracker = tracker

    @Endpoint("GET", OPERATIONS + "/{uuid}", (READ,), {200: Operation}, token=reads_request)
    async def read(self, call: Call) -> web.Response:
        """Poll a request as a long-running operation.

        While it is in flight, the reply has `Retry-After`.
        """
        record = await self._tracker.read(uuid_in(call))
        shown, token = _show(record), call.caller.token
        return reply(
            _for_token(shown, token) if token else shown, headers={"Retry-After": "1"} if record.in_flight else None
        )


def _for_token(shown: JsonObject, token: Token) -> JsonObject:
    """A member that the token doesn't see is null. An operation can't do without its status."""
    if not token.sees("status"):
        raise Forbidden(
            "Authorization: an operation shows the status. Add it to the token's fields.", code="not_granted"
        )
    seen = for_token({field: shown[name] for name, field in _FIELDS.items()}, token.fields)
    return shown | {name: seen.get(field) for name, field in _FIELDS.items()}


def _show(record: Record) -> JsonObject:
    waiting = "Running" if record.state == IN_PROGRESS else "NotStarted"
    # To these pollers, `details` is a list of further errors.
    unexplained = {"code": FAILED, "message": "The request failed, and gave no error."}
    return {
        "id": record.uuid,
        "status": record.outcome.capitalize() if record.outcome else waiting,
        "startedAt": format_optional(record.started),
        "finishedAt": format_optional(record.finished),
        "percentComplete": 100 if record.outcome == SUCCEEDED else record.progress,
        "result": record.result,
        "error": without_details(record.error) if record.error else unexplained if record.outcome == FAILED else None,
    }
