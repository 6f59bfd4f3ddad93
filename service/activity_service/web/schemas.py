"""The OpenAPI schemas of replies. A shape says what may be sent, where most fields may be left out or null.

A reply has every field of its shape, save for the exceptions here. If the shape is a body's too, the reply's schema
gets a name of its own, such as `RequestReply`.
"""

import copy
from collections.abc import Iterator

from activity_service.jsontext import Json, JsonObject

_REF = "#/components/schemas/"
_REQUEST = ("uuid", "version", "state", "status", "data", "created", "updated", "ttl", "warnings")

NEVER_NULL = {
    "Activity": ("id", "user", "status", "posted"),
    "BatchResult": ("uuid", "problem"),
    "Claimed": (*_REQUEST, "queue", "max_attempts", "priority", "attempt", "started", "lease"),
    "ApiKey": ("name", "version", "enabled", "created", "secret"),
    "Group": ("tolerate", "seal_within", "sealed", "stopping"),
    "Monitor": ("name", "version", "timezone", "grace", "enabled", "status", "next_check"),
    "NamedValue": ("name", "version", "ttl"),
    "Namespace": ("name", "version", "enabled"),
    "Profile": ("id", "version", "private", "ttl"),
    "Queue": ("name", "paused", "ready", "delayed", "running", "capped"),
    "Request": _REQUEST,
    "Role": ("name", "version"),
    "Site": ("id", "version", "public", "members_only"),
    "Span": ("from", "to"),
    "Statistics": ("from", "to", "step"),
    "Template": ("type", "format", "version"),
    "Trigger": ("name", "version", "enabled", "timezone", "on_conflict", "hook_url"),
    "Webhook": ("name", "version", "events", "enabled", "secret"),
}
_AFTER_THE_UPGRADE = ("created_by", "ended_by", "trace", "blocked_by", "concurrency", "parent", "group")
SOMETIMES_ABSENT = {
    "ApiKey": ("secret",),
    "Claimed": _AFTER_THE_UPGRADE,
    "Queue": ("blocked", "max_running", "rate", "changes"),
    "Monitor": ("enabled", "changes"),
    "Role": ("changes",),
    "Request": _AFTER_THE_UPGRADE,
    "Version": ("by",),
    "BatchResult": ("uuid", "problem"),
    "Me": ("trace_url",),
    "NamedValue": ("ttl", "expires"),
    "Profile": ("ttl", "expires"),
    "Trigger": ("hook_url", "changes"),
    "Webhook": ("secret", "changes"),
}
_AS_DECLARED = ("Failure", "Origin", "Problem")
"""Schemas whose replies have only the members that apply."""
_PARTIAL_REPLIES = ("/v1/hooks/{name}/{secret}",)


def describe_replies(document: JsonObject) -> JsonObject:
    schemas = document["components"]["schemas"]
    operations = [(path, each) for path, methods in document["paths"].items() for each in methods.values()]
    for schema in schemas.values():
        for field in schema["properties"].values():
            _mend_null(field)
    sent = _reached([operation.get("requestBody") for _, operation in operations], schemas)
    replies = [operation["responses"] for path, operation in operations if path not in _PARTIAL_REPLIES]
    shown = [name for name in _reached(replies, schemas) if name not in _AS_DECLARED]
    names = {name: f"{name}Reply" if name in sent else name for name in shown}
    schemas |= {names[name]: _as_shown(name, schemas[name]) for name in shown}
    # A trigger's request comes back as it was sent.
    for node in _references([replies, [schemas[names[name]] for name in shown if name != "Trigger"]]):
        name = node["$ref"].removeprefix(_REF)
        node["$ref"] = _REF + names.get(name, name)
    return document


def _mend_null(field: JsonObject) -> None:
    """Generators make a field with a default a required one, and validators take null only if the enum has it."""
    if "default" in field and field["default"] is None:
        del field["default"]
    if field.get("nullable") and "enum" in field:
        field["enum"] = [*field["enum"], None]
    for choice in field.get("anyOf", ()):
        if choice.get("nullable"):  # apispec's "or null" would take any object too, and so hide the members.
            choice["enum"] = [None]


def _as_shown(name: str, schema: JsonObject) -> JsonObject:
    fields = {field: copy.deepcopy(each) for field, each in schema["properties"].items() if not each.get("writeOnly")}
    for field in (fields[each] for each in NEVER_NULL.get(name, ())):
        del field["nullable"]
        if "enum" in field:
            field["enum"].remove(None)
    return schema | {"properties": fields, "required": sorted(fields.keys() - SOMETIMES_ABSENT.get(name, ()))}


def _reached(start: Json, schemas: JsonObject) -> list[str]:
    """The schemas that a part of the document refers to, directly or not."""
    names: list[str] = []
    parts = [start]
    while parts:
        for node in _references(parts.pop()):
            if (name := node["$ref"].removeprefix(_REF)) not in names:
                names.append(name)
                parts.append(schemas[name])
    return names


def _references(node: Json) -> Iterator[JsonObject]:
    if isinstance(node, dict) and "$ref" in node:
        yield node
    elif isinstance(node, dict | list):
        for each in node.values() if isinstance(node, dict) else node:
            yield from _references(each)
