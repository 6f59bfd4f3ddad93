"""JMESPath expressions and URL templates, and what each of them reads."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any
from urllib.parse import quote, unquote

import jmespath
import msgspec
from jmespath import functions
from jmespath.exceptions import JMESPathError

from activity_service.client.models import Json, JsonObject
from activity_service.wrapper.redaction import public_part

Path = tuple[str, ...]
Node = Any

# These apply their other children to what the first one found.
_CHAINS = ("pipe", "index_expression", "projection", "filter_projection", "value_projection", "flatten")


class Mistake(Exception):
    """In the file. The text says how to fix it."""


class NothingFound(Exception):
    """An expression gave no value where one is needed."""


class _Functions(functions.Functions):
    @functions.signature({"types": ["number", "null"]}, {"types": ["number", "null"]})
    def _func_percent(self, part: float | None, whole: float | None) -> float | None:
        return None if part is None or whole is None else 100 * part / whole if whole else 0

    @functions.signature({"types": ["string", "null"]})
    def _func_lower(self, text: str | None) -> str | None:
        return text and text.lower()

    @functions.signature({"types": []})
    def _func_redact(self, value: Json) -> Json:
        return public_part(value)


_OPTIONS = jmespath.Options(custom_functions=_Functions())


class Expression:
    def __init__(self, key: str, text: str, *, preset: bool = False) -> None:
        self.key, self.text, self.preset = key, text, preset
        try:
            self._compiled = jmespath.compile(text)
        except JMESPathError as error:
            reason = str(error).partition("\n")[0].rstrip(":, ").removesuffix(", for expression")
            raise Mistake(
                f"{text!r} is not JMESPath ({reason}). "
                "Write text as 'done', a number as `1`, and a name with a hyphen as \"retry-after\"."
            ) from None
        _check(self._compiled.parsed)
        self.paths = tuple(_paths_in(self._compiled.parsed))

    def find(self, scope: JsonObject) -> Json:
        """Raises `NothingFound` for null, too."""
        try:
            value = self._compiled.search(scope, _OPTIONS)
        except (JMESPathError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
            # The library's message would quote the value, which may be a secret.
            raise NothingFound(f"{self.key}: {self.text} can't be evaluated ({type(error).__name__}).") from None
        if value is None:
            raise self.nothing()
        return value

    def holds(self, scope: JsonObject) -> bool:
        """By JMESPath's rules, in which 0 is true."""
        try:
            value = self.find(scope)
        except NothingFound:
            return False
        return value is not False and value not in ("", [], {})

    def nothing(self) -> NothingFound:
        return NothingFound(f"{self.key}: {self.text} found nothing.")

    def reads(self, *path: str) -> bool:
        return any(own[: len(path)] == path[: len(own)] for own in self.paths)


@dataclass(frozen=True)
class Template:
    """A URL with `{expression}` in it."""

    parts: tuple[str | Expression, ...]
    with_slashes: tuple[Expression, ...] = ()
    """Those that were written as `{+expression}`."""

    @property
    def expressions(self) -> list[Expression]:
        return [part for part in self.parts if isinstance(part, Expression)]

    @property
    def is_whole(self) -> bool:
        return len(self.parts) == len(self.expressions) == 1

    def fill(self, scope: JsonObject) -> str:
        return "".join(part if isinstance(part, str) else self._filled(part, scope) for part in self.parts)

    def _filled(self, expression: Expression, scope: JsonObject) -> str:
        text, keeps_slashes = as_text(expression.find(scope)), expression in self.with_slashes
        if keeps_slashes and any(each.partition(";")[0] in (".", "..") for each in re.split(r"[/\\]", unquote(text))):
            raise NothingFound(f"{expression.key}: {expression.text} would climb out of its path.")
        if self.is_whole:
            return text
        if text in ("", ".", ".."):  # No encoding keeps these from naming another resource.
            raise expression.nothing()
        return quote(text, safe="/" if keeps_slashes else "")


def split_template(text: str) -> Iterator[tuple[str, bool]]:
    """Each piece, and whether it is an expression. One may have braces of its own."""
    depth = begin = 0
    for at, letter in enumerate(text):
        depth += (letter == "{") - (letter == "}")
        if depth < 0:
            break
        if (letter, depth) in (("{", 1), ("}", 0)):
            if at > begin or letter == "}":
                yield text[begin:at], letter == "}"
            begin = at + 1
    if depth:
        raise Mistake("its braces don't match. Write it like /tasks/{task_id}.")
    if text[begin:]:
        yield text[begin:], False


def as_text(value: Json) -> str:
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def value_at(scope: Json, path: Path) -> Json:
    for name in path:
        scope = scope.get(name) if isinstance(scope, dict) else None
    return scope


def nested(values: Iterable[tuple[Path, Json]]) -> JsonObject:
    """An object with each value at its path. A path under an earlier one adds nothing."""
    whole: JsonObject = {}
    placed: set[Path] = set()
    for path, value in sorted(values, key=lambda each: len(each[0])):
        if value is not None and not any(path[:length] in placed for length in range(len(path))):
            parent = whole
            for name in path[:-1]:
                parent = parent.setdefault(name, {})
            parent[path[-1]] = value
            placed.add(path)
    return whole


def advice(word: str, known: Iterable[str]) -> str:
    names = sorted(known)
    close = get_close_matches(word, names, 1)
    return f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(names)}." if names else "There is none."


def _paths_in(node: Node) -> list[Path]:
    """The parts of the scope on which the value depends."""
    kind, children = node["type"], node["children"]
    if kind == "field":
        return [(node["value"],)]
    if kind in ("current", "identity"):
        return [()]
    if kind in _CHAINS:
        return _paths_in(children[0])
    if kind == "subexpression":
        return _paths_along(children)
    return [] if kind == "expref" else [path for child in children for path in _paths_in(child)]


def _paths_along(steps: list[Node]) -> list[Path]:
    prefix: Path = ()
    for step in steps:
        if step["type"] not in ("field", "current"):
            return [prefix + path for path in _paths_in(step)]
        prefix += _paths_in(step)[0]
    return [prefix]


def _check(node: Node) -> None:
    """For mistakes that the library would take in silence, or notice only when it evaluates them."""
    if node["type"] == "function_expression":
        _check_function(node["value"], len(node["children"]))
    if node["type"] == "subexpression" and node["children"][0]["type"] == "not_expression":
        raise Mistake("! applies to the first name alone. Put what it negates in brackets, like !(poll.body.running).")
    for child in node["children"]:
        if isinstance(child, dict):
            _check(child)


def _check_function(name: str, given: int) -> None:
    table = vars(_Functions)["FUNCTION_TABLE"]
    if name not in table:
        raise Mistake(f"there is no function {name}. {advice(name, table)}")
    signature = table[name]["signature"]
    if given < len(signature) or (given > len(signature) and not signature[-1].get("variadic")):
        raise Mistake(f"{name} takes {len(signature)} arguments, and is given {given}.")
