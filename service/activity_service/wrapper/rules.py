"""What a call, its reply and each poll mean for the request. Plain functions."""

import math
from collections.abc import Mapping
from typing import Literal

from activity_service.client import Fields, Request
from activity_service.client.models import Json, JsonObject, Outcome
from activity_service.wrapper import messages
from activity_service.wrapper.expressions import Expression, NothingFound, as_text, nested, value_at
from activity_service.wrapper.redaction import public_part, redact, without_credentials, without_keys_of
from activity_service.wrapper.routes import MARK, MOVED, Configuration, Route

_HARMLESS_HEADERS = ("accept", "content-type", "user-agent", "traceparent", "x-request-id")
_MAY_BE_RUNNING = (202, 502, 504)
_MOST_TEXT = 2000
_NOTES: dict[str, type | tuple[type, ...]] = {"route": str, "task": dict, "wait": (int, float)}
# A wrapper of release 1.1 would poll the redacted URL. It knows no route by this name, so it hands the task back.
_WITH_SECRETS = " (with secrets)"

Code = Literal["start_failed", "start_unknown", "cannot_follow"]


class Findings:
    """Evaluates optional expressions, and keeps a warning for each that finds nothing."""

    def __init__(self, scope: JsonObject) -> None:
        self.scope = scope
        self.warnings: list[str] = []

    def of(self, expression: Expression | None) -> Json:
        try:
            return expression.find(self.scope) if expression else None
        except NothingFound as nothing:
            if expression and not expression.preset:  # A preset asks for more than most APIs tell.
                self.warnings.append(str(nothing))
            return None


def opening(route: Route, call: JsonObject) -> Fields:
    """What the request is made with. `call.headers` is stripped first, since `data` may take all of it."""
    findings = Findings({"call": call | {"headers": without_credentials(call["headers"]), "url": redact(call["url"])}})
    data = nested((path, findings.of(expression)) for path, expression in route.data.items())
    data[MARK] = {"route": route.match} | ({"call_warnings": findings.warnings} if findings.warnings else {})
    kept = (*_HARMLESS_HEADERS, *route.keep_headers)
    fields = Fields(
        data=data | ({"indices": route.indices} if route.indices else {}),
        headers={name: value for name, value in call["headers"].items() if name in kept},
        display_message=_clipped(" ".join(findings.warnings)) or None,
    )
    if route.exclusive:
        fields["exclusive"] = route.exclusive
    if route.timeout:
        fields["timeout"] = route.timeout
    return fields


def after_start(route: Route, call: JsonObject, start: JsonObject, *, is_legible: bool) -> Fields:
    """The task to follow, or else the request's end."""
    scope, status = {"call": call, "start": start}, start["status"]
    task_id = id_in(route.task_id, scope)
    as_polled = Findings(scope | {"task_id": task_id, "poll": start})
    if route.start_is_final and route.start_is_final.holds(scope) and (outcome := outcome_of(route, as_polled.scope)):
        named = Fields(task_id=None if task_id is None else redact(as_text(task_id)))
        return named | _ending(route, outcome, as_polled) | Fields(data={MARK: {"ended_by_api": True}})
    if task_id is not None:
        return _to_follow(route, _remembered(route, scope) | {"task_id": task_id}, messages.retry_after(start))
    refusal = f"The API answered {status}. {_reason_in(start['body'])}".strip()
    if route.start_failed and route.start_failed.holds(scope):
        return _failed(as_polled.of(route.error), "start_failed", refusal)
    nothing = route.task_id.nothing()
    if status in _MAY_BE_RUNNING or (status < 300 and not is_legible):
        told = f"The API answered {status}" + ("" if is_legible else " with a body that can't be read")
        return failure("start_unknown", f"{told}, so the task may be running. {nothing}")
    if status >= 300:
        return failure("start_failed", refusal)
    why = "" if route.task_id.preset else f" {nothing}"
    return Fields(state=2, display_message=_clipped(f"The API answered {status}, and named no task.{why}"))


def id_in(expression: Expression, scope: JsonObject) -> Json:
    found = Findings(scope).of(expression)
    return found if type(found) in (str, int, float) and found != "" else None


def failure(code: Code, message: str) -> Fields:
    return Fields(state=2, outcome="failed", error={"code": code, "message": _clipped(message)})


def outcome_of(route: Route, scope: JsonObject) -> Outcome | None:
    rules: dict[Outcome, Expression | None] = {
        "succeeded": route.succeeded,
        "canceled": route.canceled,
        "failed": route.failed,
    }
    return next((outcome for outcome, rule in rules.items() if rule and rule.holds(scope)), None)


def needs_patience(route: Route, scope: JsonObject) -> bool:
    """Is it a failure that may pass? An API may answer 404 for a task that it has only just begun."""
    return route.patience > 0 and scope["poll"]["status"] >= 400 and outcome_of(route, scope) == "failed"


def after_poll(route: Route, request: Request, scope: JsonObject) -> Fields:
    """What the reply adds to the request, which is nothing if it has learned nothing."""
    findings, outcome = Findings(scope), outcome_of(route, scope)
    findings.warnings += scope.get("warnings", ())
    if outcome is None and scope["poll"]["status"] >= 400:
        return trouble(request, f"poll: the API answered {scope['poll']['status']}. Trying again.")
    # A task's last reply often leaves out what the earlier ones told, and that is no fault of the file.
    running = Findings(scope) if outcome and request.progress is not None else findings
    progress, message = _progress(route, running), running.of(route.message)
    if outcome is None:
        findings.warnings += _blind_rules(route, scope)
    ending = _ending(route, outcome, findings) if outcome else Fields()
    if scope.get("is_cut"):
        findings.warnings = ["callback: it was too large, so only its outcome was kept."]
    if outcome == "succeeded" and (progress, request.progress) != (None, None):
        progress = 100
    news = _news(request, progress, message, findings.warnings) | ending
    if outcome:
        news["data"] = {MARK: {"warnings": findings.warnings or None, "ended_by_api": True}}
    return news


def trouble(request: Request, warning: str) -> Fields:
    return _news(request, None, None, [warning])


def without_result(ending: Fields, refusal: str) -> Fields:
    return ending | Fields(result=None, display_message=_clipped(f"result: it could not be stored. {refusal}"))


def own_notes(request: Request) -> JsonObject:
    """Release 1.1 let any writer set them, so one of the wrong type counts as absent."""
    notes = request.data.get(MARK)
    found = notes.items() if isinstance(notes, dict) else ()
    return {name: note for name, note in found if isinstance(note, _NOTES.get(name, object))}


def route_of(request: Request, configuration: Configuration) -> Route | None:
    return configuration.routes.get(own_notes(request).get("route", "").removesuffix(_WITH_SECRETS))


def has_secrets(request: Request) -> bool:
    """If so, the task in its notes is redacted, and can't be called."""
    return bool(own_notes(request).get("route", "").endswith(_WITH_SECRETS))


def was_called_off(request: Request) -> bool:
    """Did it end by a cancel or by its deadline, while its task may still run?"""
    overdue = (request.error or {}).get("code") == "deadline_exceeded"
    return (request.outcome == "canceled" or overdue) and not own_notes(request).get("ended_by_api")


def _to_follow(route: Route, task: JsonObject, wait: float) -> Fields:
    """Any `read` key sees the notes, so a task that has a credential in it goes whole only into `secrets`."""
    public = public_part(task)
    own = {"route": route.match + (_WITH_SECRETS if public != task else ""), "task": public, "wait": wait}
    fields = Fields(state=1, task_id=as_text(public["task_id"]), not_before=None, data={MARK: own})
    return fields | Fields(secrets={"task": task}) if public != task else fields


def _remembered(route: Route, scope: JsonObject) -> JsonObject:
    """Only what later expressions name. Where they take all the headers, or a whole query or body, not its secrets."""
    found = ((path, value_at(scope, path)) for path in route.remembered)
    return nested((path, value if len(path) > 2 else without_credentials(value)) for path, value in found)


def _news(request: Request, progress: float | None, message: Json, warnings: list[str]) -> Fields:
    notes, news = own_notes(request), Fields()
    fallback = " ".join([*notes.get("call_warnings", ()), *warnings])
    shown = _clipped(fallback if message in (None, "") else as_text(message)) or None
    if shown != request.display_message and (shown or notes.get("warnings")):
        news["display_message"] = shown
    if progress is not None and progress != request.progress:
        news["progress"] = progress
    if warnings != notes.get("warnings", []):
        news["data"] = {MARK: {"warnings": warnings or None}}
    return news


def _progress(route: Route, findings: Findings) -> float | None:
    value = findings.of(route.progress)
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        return float(round(min(100, max(0, value)), 1))
    if value is not None and route.progress and not route.progress.preset:
        findings.warnings.append(f"progress: {route.progress.text} is not a number. Try to_number().")
    return None


def _blind_rules(route: Route, scope: JsonObject) -> list[str]:
    """A misspelled name only makes a comparison false, and the task would seem to run for ever."""
    rule = route.succeeded
    polled = [path for path in rule.paths if path[0] in ("poll", "also")]
    if rule.preset or not polled:
        return []
    if all(value_at(scope, path) is None for path in polled):
        return [str(rule.nothing())]
    findings = Findings(scope)
    findings.of(rule)
    return findings.warnings


def _ending(route: Route, outcome: Outcome, findings: Findings) -> Fields:
    if outcome == "succeeded":
        calls = [findings.scope.get(name) for name in ("task_id", "call", "start", MOVED)]
        return Fields(state=2, outcome=outcome, result=without_keys_of(calls, findings.of(route.result)))
    if outcome == "canceled":
        return Fields(state=2, outcome=outcome)
    status = findings.scope["poll"]["status"]
    fallback = f"The task failed, and its poll was answered with {status}." if route.poll else "The task failed."
    return _failed(findings.of(route.error), "task_failed", fallback)


def _failed(error: Json, code: Json, fallback: str) -> Fields:
    told = error if isinstance(error, Mapping) else {}
    code, message = told.get("code") or code, told.get("message") or error or fallback
    failed = {"code": _clipped(as_text(code), 200), "message": _clipped(as_text(message))}
    return Fields(state=2, outcome="failed", error=failed)


def _reason_in(body: Json) -> str:
    """Only the usual fields for it, because a refusal may quote the whole call."""
    places = (("error", "message"), ("error",), ("detail",), ("message",), ("description",))
    return next((reason for path in places if isinstance(reason := value_at(body, path), str)), "")


def _clipped(text: str, most: int = _MOST_TEXT) -> str:
    """For people to read. An API's message may quote a URL or a connection string, so it is redacted too."""
    return redact(text[: 10 * most]).encode(errors="replace")[:most].decode(errors="ignore")
