"""Flattens `data` into dot paths, and spells its values as key text."""

import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from activity_service.jsontext import Json, JsonObject

Scalar = str | int | float | bool


def normal(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def number(value: int | float) -> Decimal:
    """A float stands for the decimal that it prints as, so `0.1` is one tenth."""
    return Decimal(value if isinstance(value, int) else repr(value))


def spell(value: Scalar | Decimal) -> str:
    """Equal values have one spelling: `1.0` and `1e0` are `1`."""
    if isinstance(value, str):
        return normal(value)
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, int):
        return str(value)
    digits = format(value if isinstance(value, Decimal) else number(value), "f")
    digits = digits.rstrip("0").rstrip(".") if "." in digits else digits
    return "0" if digits == "-0" else digits


def flatten(data: JsonObject, paths: Iterable[str]) -> dict[str, list[Json]]:
    """What is found at each of `paths`, through arrays and without nulls. The rest of `data` is not visited."""
    found: dict[str, list[Json]] = {path: [] for path in paths}
    stems = {path[:at] for path in found for at, letter in enumerate(path) if letter == "."}

    def visit(path: str, value: Json) -> None:
        if isinstance(value, list):
            for member in value:
                visit(path, member)
            return
        if value is not None and path in found:
            found[path].append(value)
        if isinstance(value, dict) and path in stems:
            enter(path + ".", value)

    def enter(stem: str, members: JsonObject) -> None:
        for name, value in members.items():
            path = stem + normal(name)
            if path in found or path in stems:
                visit(path, value)

    enter("", data)
    return found
