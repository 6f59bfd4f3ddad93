"""A PUT with `dry_run=true`: it is checked as any other, and says what it would change."""

import json
from collections.abc import Callable
from typing import TypeVar

from aiohttp import web
from marshmallow import fields

from activity_service.jsontext import JsonObject
from activity_service.web.endpoints import Call
from activity_service.web.fields import Shape, Text, many
from activity_service.web.replies import reply

T = TypeVar("T")


class DryRun(Shape):
    dry_run = Text("Store nothing, and say in `changes` what would change.", among=("true", "false"))


class Previewed(Shape):
    changes = many(fields.String(), "With `dry_run`: the fields that would change, hidden ones too.", dump_only=True)


def is_dry(call: Call) -> bool:
    return call.parameters.get("dry_run") == "true"


def preview(
    shape: type[Previewed],
    before: T | None,
    after: T,
    show: Callable[[T], JsonObject],
    hidden: Callable[[T], JsonObject] = lambda _: {},
) -> web.Response:
    """`hidden` gives the values that no reply shows. They are compared, and only named."""
    unsettable = {"name", *(name for name, field in shape().fields.items() if field.dump_only)}
    old, new = ({} if each is None else show(each) | hidden(each) for each in (before, after))
    changes = [name for name in new if name not in unsettable and _text(old.get(name)) != _text(new[name])]
    version = {"version": old.get("version", 0) + bool(changes)} if "version" in new else {}
    return reply(show(after) | version | {"changes": changes}, 201 if before is None else 200)


def _text(value: object) -> str:
    """In Python, true equals 1."""
    return json.dumps(value, sort_keys=True)
