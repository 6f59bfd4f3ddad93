"""Flattens `data` into dot paths, and spells its values as key text."""

import hashlib
from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property

from activity_service.jsontext import Json, JsonObject
from activity_service.names import normal as normal

Scalar = str | int | float | bool
_LONGEST_PLAIN = 200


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


def task_text(task_id: str) -> str:
    """A task's id has no limits, so one that is long, or that no key could hold, is keyed by its digest."""
    text = normal(task_id)
    is_plain = len(text) <= _LONGEST_PLAIN and "\0" not in text and not text.startswith("#")
    return text if is_plain else "#" + hashlib.sha256(text.encode()).hexdigest()


def flatten(data: JsonObject, paths: Iterable[str]) -> dict[str, list[Json]]:
    """What is found at each of `paths`, through arrays and without nulls. The rest of `data` is not visited."""
    found: dict[str, list[Json]] = {path: [] for path in paths}
    _Branch(list(found.items())).enter(data)
    return found


class _Branch:
    """A place on the way to some paths. The places beyond it are worked out only if the data gets that far."""

    def __init__(self, ahead: list[tuple[str, list[Json]]]) -> None:
        self._ahead = ahead
        self._found: list[Json] | None = None

    @cached_property
    def _next(self) -> dict[str, "_Branch"]:
        steps: dict[str, _Branch] = {}
        for path, found in self._ahead:
            name, dot, rest = path.partition(".")
            step = steps.setdefault(name, _Branch([]))
            if dot:
                step._ahead.append((rest, found))
            else:
                step._found = found
        return steps

    def enter(self, members: JsonObject) -> None:
        steps = self._next
        for name, value in members.items():
            if step := self._follow(name) if "." in name else steps.get(normal(name)):
                step._visit(value if type(value) is list else (value,))

    def _follow(self, path: str) -> "_Branch | None":
        step = self
        for name in normal(path).split("."):
            if name not in step._next:
                return None
            step = step._next[name]
        return step

    def _visit(self, values: Iterable[Json]) -> None:
        found, leads_on = self._found, bool(self._ahead)
        for value in values:
            if type(value) is list:
                if value:
                    self._visit(value)
            elif value is not None:
                if found is not None:
                    found.append(value)
                if leads_on and value and type(value) is dict:
                    self.enter(value)
