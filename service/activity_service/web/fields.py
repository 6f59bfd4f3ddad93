"""marshmallow fields that take no liberties with JSON's types, and whose messages give the cause and the fix."""

import difflib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

from marshmallow import EXCLUDE, Schema, ValidationError, fields, missing

from activity_service import jsontext
from activity_service.errors import Invalid, OverLimit, quoted
from activity_service.jsontext import Json, JsonObject
from activity_service.names import require_name
from activity_service.times import parse_time

MAX_COUNT = 2**53

_FAULTS_SHOWN = 5
_MESSAGES = {"required": "is required", "null": "can't be null"}


class Shape(Schema):
    """Refuses an unknown field. A `dump_only` field is ignored on input, so that a reply can be sent back."""

    class Meta:
        unknown = EXCLUDE

    def read(self, sent: Json, what: str = "The body", noun: str = "field") -> JsonObject:
        if not isinstance(sent, dict):
            raise Invalid(f"{what} must be a JSON object, and is {_kind(sent)}.")
        try:
            self.refuse_unknown(sent, noun)
            loaded: JsonObject = _narrowed(type(self), frozenset(sent)).load(sent)
        except ValidationError as error:
            raise Invalid(" ".join(list(_sentences("", error.messages))[:_FAULTS_SHOWN])) from None
        return loaded

    def refuse_unknown(self, sent: JsonObject, noun: str = "field") -> None:
        if unknown := [name for name in sent if name not in self._known][:_FAULTS_SHOWN]:
            are = f"is not a known {noun}" if len(unknown) == 1 else f"are not known {noun}s"
            raise ValidationError(f"{', '.join(map(quoted, unknown))} {are}. {self._hint(unknown[0])}")

    @cached_property
    def _known(self) -> frozenset[str]:
        return frozenset(field.data_key or name for name, field in self.fields.items())

    def _hint(self, name: str) -> str:
        known = [field.data_key or name for name, field in self.load_fields.items()]
        if close := difflib.get_close_matches(name[:80], known, n=1):
            return f"Did you mean {close[0]}?"
        return f"Use {', '.join(known)}" if known else "Leave it out, or move it to where /docs has it"


@lru_cache(maxsize=256)
def _narrowed(shape: type[Shape], sent: frozenset[str]) -> Shape:
    """marshmallow visits every field that a shape has, and most bodies have only a few of them."""
    every = shape().fields.items()
    needed = (
        name
        for name, each in every
        if (each.data_key or name) in sent or each.required or each.load_default is not missing
    )
    return shape(only=tuple(needed))


def _sentences(path: str, messages: Any) -> Iterator[str]:
    if isinstance(messages, Mapping):
        for name, nested in messages.items():
            yield from _sentences(path if name == "_schema" else f"{path}.{name}".lstrip("."), nested)
    else:
        for message in messages:
            yield f"{path}: {message}".removeprefix(": ") + ("" if message.endswith((".", "?")) else ".")


def _kind(value: Json) -> str:
    kinds = {dict: "an object", list: "an array", str: "a string", bool: "a boolean", type(None): "null"}
    return kinds.get(type(value), "a number")


def _options(meaning: str, options: dict[str, Any], **schema: object) -> dict[str, Any]:
    described = {"description": meaning, **{name: value for name, value in schema.items() if value is not None}}
    return {"allow_none": not options.get("required"), "error_messages": _MESSAGES, "metadata": described, **options}


class Text(fields.String):
    def __init__(self, meaning: str, *, most: int | None = None, among: Sequence[str] = (), **options: Any) -> None:
        super().__init__(**_options(meaning, options, maxLength=most, enum=list(among) or None))
        self._most = most
        self._among = among

    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> str:
        if not isinstance(value, str):
            raise ValidationError(f"must be a string, and is {_kind(value)}")
        if self._among and value not in self._among:
            raise ValidationError(f"{quoted(value)} is not known. Use {' or '.join(self._among)}")
        if self._most and len(value.encode()) > self._most:
            raise OverLimit(f"{attr}: it is over the limit of {self._most:,} bytes. Shorten it.")
        return value


class Label(Text):
    """Text for which a number may stand."""

    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> str:
        return super()._deserialize(jsontext.dumps(value) if _kind(value) == "a number" else value, attr, data)


class Name(Label):
    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> str:
        return require_name(super()._deserialize(value, attr, data), str(attr))


class Number(fields.Float):
    """In a body it must be a JSON number, unless it is `spelled`, as every query parameter is."""

    _whole = False

    def __init__(self, meaning: str, least: float, most: float, *, spelled: bool = False, **options: Any) -> None:
        kind = "integer" if self._whole else "number"
        super().__init__(**_options(meaning, options, type=kind, minimum=least, maximum=most))
        self._least, self._most = least, most
        self._spelled = spelled

    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> Any:
        number = _read_number(value) if self._spelled and isinstance(value, str) else value
        if _kind(number) != "a number" or not self._least <= number <= self._most or (self._whole and number % 1):
            shown = quoted(value) if isinstance(value, str) else jsontext.dumps(value)[:40]
            whole = "whole " * self._whole
            raise ValidationError(f"must be a {whole}number from {self._least:,} to {self._most:,}, and is {shown}")
        return int(number) if self._whole else number


class Whole(Number):
    _whole = True


def _read_number(text: str) -> float:
    try:
        return float(text) if text.isascii() and "_" not in text else math.nan
    except ValueError:
        return math.nan


class Flag(fields.Boolean):
    def __init__(self, meaning: str, **options: Any) -> None:
        super().__init__(**_options(meaning, options))

    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> bool:
        if not isinstance(value, bool):
            raise ValidationError(f"must be true or false, and is {_kind(value)}")
        return value


class Time(fields.Field[int]):
    def __init__(self, meaning: str, **options: Any) -> None:
        super().__init__(**_options(meaning, options, type="string", format="date-time"))

    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> int:
        if not isinstance(value, str):
            raise ValidationError(f"must be a time such as 2026-03-01T12:00:00Z, and is {_kind(value)}")
        try:
            return parse_time(value)
        except ValueError as fault:
            raise ValidationError(f"{quoted(value)} {fault}") from None


class Object(fields.Field[JsonObject]):
    """Any JSON object, or a string that holds one. `texts` are the members that the service always gives it."""

    def __init__(self, meaning: str, *, texts: Sequence[str] = (), **options: Any) -> None:
        members = {"properties": {name: {"type": "string"} for name in texts}, "required": list(texts)}
        schema = members if texts else {"additionalProperties": True}
        super().__init__(**_options(meaning, options, type="object", **schema))

    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> JsonObject:
        if isinstance(value, str):
            value = jsontext.loads(value, f"{attr}: the string", nesting=jsontext.MAX_NESTING - 1)
        if not isinstance(value, dict):
            raise ValidationError(f"must be a JSON object, and is {_kind(value)}")
        return value


class Anything(fields.Raw):
    def __init__(self, meaning: str, **options: Any) -> None:
        super().__init__(**_options(meaning, {"allow_none": True, **options}))


class Part(fields.Nested):
    """An object with a shape of its own."""

    def __init__(self, shape: type[Shape], meaning: str, **options: Any) -> None:
        super().__init__(shape, **_options(meaning, options))

    def _deserialize(self, value: Json, *arguments: Any, **options: Any) -> Any:
        if not isinstance(value, dict):
            members = f" with {' and '.join(self.schema.fields)}" if len(self.schema.fields) <= 3 else ""
            raise ValidationError(f"must be an object{members}, and is {_kind(value)}")
        if isinstance(self.schema, Shape):
            self.schema.refuse_unknown(value)
        return super()._deserialize(value, *arguments, **options)


def many(item: type[Schema] | fields.Field[Any], meaning: str, **options: Any) -> fields.List[Any]:
    return fields.List(item if isinstance(item, fields.Field) else fields.Nested(item), **_options(meaning, options))
