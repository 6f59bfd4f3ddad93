"""The OpenAPI document, made from the routes' declarations."""

import inspect
import re
from collections.abc import Iterable
from http import HTTPStatus

from apispec import APISpec
from apispec.ext.marshmallow import MarshmallowPlugin
from marshmallow import fields

from activity_service import __version__
from activity_service.jsontext import JsonObject
from activity_service.web.endpoints import IF_NONE_MATCH, Endpoint, Handler
from activity_service.web.examples import BODIES
from activity_service.web.fields import MAX_COUNT, Shape, Text, Whole, many
from activity_service.web.replies import PROBLEM_TYPE
from activity_service.web.schemas import describe_replies

_ABOUT = """A shared record of slow, asynchronous work: what is running, on what, and how it ended.

A body is read as JSON whatever its `Content-Type`. Times go out as RFC 3339 in UTC, and come in as any ISO 8601 time
with an offset. A 503 may be repeated after its `Retry-After`.

`/ns/NAME` before any route selects a namespace."""


class Problem(Shape):
    title = Text("The status in words.", required=True)
    status = Whole("The HTTP status.", 400, 599, required=True)
    code = Text("Which refusal this is. It is stable.", required=True)
    detail = Text("The field, the cause and the fix.", required=True)
    holder = Text("With `entity_busy`: the uuid of the request that holds the entity.")
    outcome = Text("With `already_complete`, and with a release's `lease_lost`: how the request ended.")
    namespace = Text("With `wrong_namespace`: the key's or the token's own.")
    version = Whole("With `version_mismatch`: the current one.", 0, MAX_COUNT)
    released = many(fields.String(), "With a release's `lease_lost`: when each attempt that was handed back began.")


def document(routes: Iterable[tuple[Endpoint, Handler]], public_url: str) -> JsonObject:
    spec = APISpec(
        "Activity Service",
        __version__,
        "3.0.3",
        plugins=[MarshmallowPlugin(lambda shape: (shape if isinstance(shape, type) else type(shape)).__name__)],
        info={"description": _ABOUT},
        servers=[{"url": public_url or "/"}],
    )
    spec.components.security_scheme("key", {"type": "http", "scheme": "bearer"})
    for endpoint, handler in routes:
        if endpoint.listed:
            spec.path(endpoint.path, operations={endpoint.method.lower(): _operation(endpoint, handler)})
    return describe_replies(spec.to_dict())


def _operation(endpoint: Endpoint, handler: Handler) -> JsonObject:
    summary, _, description = (inspect.getdoc(handler) or "").partition("\n\n")
    needs = f"Scope: {' or '.join(endpoint.scopes)}." if endpoint.scopes else "It needs no key."
    needs += " It needs a root key." if endpoint.root else ""
    needs += " A user token may make the call too, within its grants." if endpoint.token else ""
    refusal = {"description": "A refusal.", "content": {PROBLEM_TYPE: {"schema": Problem}}}
    replies = {**endpoint.replies, **({304: None} if endpoint.revalidates else {})}
    operation = {
        "operationId": "_".join([endpoint.method.lower(), *re.findall(r"[a-z_]+", endpoint.path.removeprefix("/v1"))]),
        "tags": [endpoint.path.split("/")[2] if endpoint.path.startswith("/v1/") else "service"],
        "summary": summary,
        "description": f"{description}\n\n{needs}".strip(),
        "security": [{"key": []}] if endpoint.scopes else [],
        "parameters": _parameters(endpoint),
        "responses": {
            **{str(status): _response(status, body) for status, body in replies.items()},
            "default": refusal,
        },
    }
    if endpoint.body and endpoint.method != "DELETE":  # OpenAPI 3.0 has no such body.
        operation["requestBody"] = _request_body(endpoint)
    return operation | ({"x-stream": True} if endpoint.stream else {})


def _request_body(endpoint: Endpoint) -> JsonObject:
    example = BODIES.get((endpoint.method, endpoint.path))
    media = {"schema": endpoint.body} | ({} if example is None else {"example": example})
    return {"required": not endpoint.body_optional, "content": {"application/json": media}}


def _parameters(endpoint: Endpoint) -> list[JsonObject]:
    text = {"type": "string"}
    headers = {**endpoint.headers, **(IF_NONE_MATCH if endpoint.revalidates else {})}
    parameters: list[JsonObject] = [
        *(
            {"in": "path", "name": name, "required": True, "schema": text}
            for name in re.findall(r"{(\w+)}", endpoint.path)
        ),
        *({"in": "header", "name": name, "description": meaning, "schema": text} for name, meaning in headers.items()),
        {"in": "query", "schema": endpoint.parameters},
    ]
    if endpoint.free_parameters:
        free = {"type": "object", "additionalProperties": text, "example": {}}
        meaning = "Each member is sent as a parameter of its own."
        parameters.append(
            {"in": "query", "name": "properties", "description": meaning, "explode": True, "schema": free}
        )
    return parameters


def _response(status: int, body: type[Shape] | str | None) -> JsonObject:
    return {"description": HTTPStatus(status).phrase, **(_content(body) if body else {})}


def _content(body: type[Shape] | str) -> JsonObject:
    return {"content": {body: {}} if isinstance(body, str) else {"application/json": {"schema": body}}}
