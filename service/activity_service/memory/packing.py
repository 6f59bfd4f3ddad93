"""Keeps a large item's free-form JSON as text, since parsed it may take 25 times the memory.

A packed item is an instance of a subclass of its own type. It parses such a field each time that it is read, and
keeps nothing. Replacing other fields, and encoding the item, leave the text as it is.
"""

from typing import Any, TypeVar, cast, get_args

import msgspec
from msgspec import Raw, Struct

from activity_service import jsontext
from activity_service.jsontext import Json, JsonObject

T = TypeVar("T")

_FREE_FORM = (Json, JsonObject, JsonObject | None)


class _Unpacking:
    def __init__(self, slot: Any) -> None:
        self.held = slot.__get__

    def __get__(self, item: object, owner: type | None = None) -> Json:
        if item is None:
            return self
        value = self.held(item)
        return jsontext.decode(value) if isinstance(value, Raw) else value


def packed_type(item_type: type[T]) -> type[T]:
    """It is the type itself if that has no free-form field."""
    declared = {each.name: each for each in msgspec.structs.fields(cast(type[Struct], item_type))}
    packed = {name: kind for name, each in declared.items() if (kind := _packed_kind(each.type)) != each.type}
    if not packed:
        return item_type
    fields = [(name, kind, _default(declared[name])) for name, kind in packed.items()]
    subclass = msgspec.defstruct(f"Packed{item_type.__name__}", fields, bases=(item_type,), kw_only=True)
    for name, kind in packed.items():
        if kind is Raw:
            setattr(subclass, name, _Unpacking(getattr(item_type, name)))
    return cast(type[T], subclass)


def as_held(item: object, name: str) -> Json:
    """A field for a caller that only encodes it or measures it. It is `Raw` if it is packed."""
    field = getattr(type(item), name)
    return field.held(item) if isinstance(field, _Unpacking) else getattr(item, name)


def _packed_kind(kind: Any) -> Any:
    if kind in _FREE_FORM:
        return Raw
    match get_args(kind):
        case (type() as part, absent) if absent is type(None) and issubclass(part, Struct):
            return packed_type(part) | None
    return kind


def _default(field: msgspec.structs.FieldInfo) -> Any:
    if field.default_factory is not msgspec.NODEFAULT:
        return msgspec.field(default_factory=field.default_factory, name=field.encode_name)
    return msgspec.field(default=field.default, name=field.encode_name)
