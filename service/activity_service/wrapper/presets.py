"""What `preset = "NAME"` fills in."""

from activity_service.client.models import JsonObject

VERSION = "<version>"
"""Stands for the start of the route's own path, up to a segment such as `v1`."""

_LOCATION = "(start.status == `202` && start.headers.location)"
_ARRIVED = "contains(`[200, 201, 204, 302, 303]`, poll.status)"
# A refused login, a rate limit and a server's error say nothing of the task.
_REFUSED = "contains(`[400, 404, 409, 410, 422]`, poll.status)"

_MOVED = "poll.status == `202` && poll.headers.location"
_PATIENCE = 30

# Azure names an operation to poll (a monitor), or else a Location. After a PUT or a PATCH, it may be the resource.
_MONITOR = '(start.headers."azure-asyncoperation" || start.headers."operation-location")'
_ENDS = "['succeeded', 'failed', 'canceled', 'cancelled']"
_BAD_ENDS = "['failed', 'canceled', 'cancelled']"
_STATUS = "lower(to_string(poll.body.status))"
_STATE = "lower(to_string(poll.body.properties.provisioningState))"
_FIRST_STATE = "start.body.properties.provisioningState"
_WRITES = "contains(['PUT', 'PATCH'], call.method)"
_HAS_STATE = f"({_WRITES} && contains(`[200, 201]`, start.status) && {_FIRST_STATE})"
_UNFINISHED = f"({_WRITES} && contains(`[201, 202]`, start.status))"
_AT_RESOURCE = f"(!{_MONITOR} && task_id == call.url)"
_AT_LOCATION = f"(!{_MONITOR} && task_id != call.url)"
# A monitor tells it in `status`, and a resource in `provisioningState`. What a Location gives at last may be either.
_TOLD = (
    f"(({_MONITOR} && {_STATUS})"
    f" || ({_ARRIVED} && {_AT_RESOURCE} && poll.body.properties.provisioningState && {_STATE})"
    f" || (poll.status != `202` && {_AT_LOCATION} && ([{_STATUS}, {_STATE}][?contains({_BAD_ENDS}, @)] | [0]))"
    f" || ({_ARRIVED} && 'succeeded'))"
)
# A Location answers as the call itself would have. An error at the other two only means that they could not be read.
_CALL_FAILED = (
    "(poll.status >= `400` && !contains(`[401, 403, 408, 429]`, poll.status)"
    " && (poll.status < `500` || poll.body.error))"
)
_GONE = "contains(`[404, 410]`, poll.status)"

# rclone numbers its jobs from 1 again when it restarts.
_SAME_RCLONE = "poll.body.executeId == start.body.executeId"
_FORGOTTEN = f"(poll.body.error == 'job not found' || (poll.status == `200` && !({_SAME_RCLONE})))"

PRESETS: dict[str, JsonObject] = {
    "location": {
        "task_id": _LOCATION,
        "poll": {"url": "{task_id}"},
        "moves_to": _MOVED,
        "patience": _PATIENCE,
        "succeeded": _ARRIVED,
        "failed": _REFUSED,
        "result": "(poll.status >= `300` && {location: poll.headers.location}) || poll.body",
        "error": "poll.body.error || poll.body.detail || poll.body.message",
    },
    "azure": {
        "ignore_case": True,
        "task_id": f"start.status < `300` && ({_MONITOR} || ({_HAS_STATE} && call.url) || start.headers.location"
        f" || ({_UNFINISHED} && call.url))",
        "start_is_final": f"!{_MONITOR} && {_HAS_STATE} && contains({_ENDS}, lower(to_string({_FIRST_STATE})))",
        "poll": {"url": "{task_id}"},
        "moves_to": f"!{_MONITOR} && {_MOVED}",
        "patience": _PATIENCE,
        "succeeded": f"poll.status < `400` && {_TOLD} == 'succeeded'",
        "canceled": f"contains(['canceled', 'cancelled'], {_TOLD})",
        "failed": f"{_TOLD} == 'failed' || {_GONE} || ({_AT_LOCATION} && {_CALL_FAILED})",
        "progress": "poll.body.percentComplete",
        "result": "not_null(poll.body.result, poll.body)",
        "error": "poll.body.error || poll.body.properties.error",
    },
    "google": {
        "task_id": "start.status < `300` && start.body.name",
        "start_is_final": "start.status < `300` && start.body.done",
        "poll": {"url": VERSION + "/{+task_id}"},
        "patience": _PATIENCE,
        "succeeded": "poll.body.done && poll.body.error == `null`",
        "canceled": "poll.body.done && poll.body.error.code == `1`",
        "failed": f"poll.body.done || {_GONE}",
        "progress": "not_null(poll.body.metadata.progressPercent, poll.body.metadata.progressPercentage)",
        "message": "poll.body.metadata.statusMessage || poll.body.metadata.statusDetail",
        "result": "poll.body.response",
        "error": "poll.body.error",
        "cancel": {"method": "POST", "url": VERSION + "/{+task_id}:cancel", "body": "`{}`"},
    },
    "ogc": {
        "task_id": "contains(`[201, 202]`, start.status) && start.headers.location",
        "poll": {"url": "{task_id}"},
        "patience": _PATIENCE,
        "succeeded": "poll.body.status == 'successful'",
        "canceled": "poll.body.status == 'dismissed'",
        "failed": f"poll.body.status == 'failed' || {_GONE}",
        "progress": "poll.body.progress",
        "message": "poll.body.message",
        "result": "poll.body.links && {links: poll.body.links}",
        "error": "poll.body.message || poll.body.detail || poll.body.description",
        "cancel": {"method": "DELETE", "url": "{task_id}"},
    },
    "rclone": {
        "task_id": "start.body.jobid",
        "poll": {"method": "POST", "url": "/job/status", "body": "{jobid: task_id}"},
        "also": {"method": "POST", "url": "/core/stats", "body": "poll.body.group && {group: poll.body.group}"},
        "succeeded": f"{_SAME_RCLONE} && poll.body.finished && poll.body.success",
        "canceled": f"{_SAME_RCLONE} && poll.body.finished && contains(poll.body.error, 'context canceled')",
        "failed": f"poll.body.finished || {_FORGOTTEN}",
        "progress": f"{_SAME_RCLONE} && percent(also.body.bytes, also.body.totalBytes)",
        "result": "poll.body.output",
        "error": f"({_FORGOTTEN} && 'job not found: rclone has restarted, or has forgotten it') || poll.body.error",
        "cancel": {"method": "POST", "url": "/job/stop", "body": "{jobid: task_id}"},
    },
}
