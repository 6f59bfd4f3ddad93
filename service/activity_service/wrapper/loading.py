"""Reads a wrapper's file, and refuses a mistake with its place and its fix."""

import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path as File

from yarl import URL

from activity_service.client.models import Json, JsonObject
from activity_service.wrapper.expressions import Expression, Mistake, Path, Template, advice, split_template
from activity_service.wrapper.paths import Pattern
from activity_service.wrapper.presets import PRESETS
from activity_service.wrapper.redaction import is_credential
from activity_service.wrapper.routes import MARK, Configuration, OwnCall, Route

_RULES = ("canceled", "failed", "progress", "message", "result", "error")
_ROUTE_KEYS = (
    *("match", "preset", "data", "indices", "exclusive", "keep_headers", "keep_body", "timeout"),
    *("task_id", "poll", "also", "cancel", "succeeded", *_RULES),
)
_CALL_KEYS = ("method", "url", "body")
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_REPLY = ("status", "headers", "body")
_MEMBERS = {"call": ("path", "query", "headers", "body"), "start": _REPLY, "poll": _REPLY, "also": _REPLY}
_STARTED = ("call", "start", "task_id")
_RECORD_PARTS = ("state", "task_id", "method", "url", "outcome", "queue")
_KINDS = {str: "text in quotes", bool: "true or false", list: "a list", dict: "a table"}
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_TEN_YEARS = 315_360_000


def load(file: File, environment: Mapping[str, str] = os.environ) -> Configuration:
    with _place(str(file)):
        try:
            document = tomllib.loads(file.read_text("utf-8-sig"))
        except OSError as error:
            raise Mistake(f"it can't be read ({error.strerror}).") from None
        except ValueError as error:
            raise Mistake(f"it is not TOML in UTF-8: {error}.") from None
        return _configuration(_Table(document, ("name", "upstream", "headers", "lease", "route"), environment))


@contextmanager
def _place(name: str) -> Iterator[None]:
    try:
        yield
    except Mistake as mistake:
        raise Mistake(f"{name}: {mistake}") from None


class _Table:
    def __init__(
        self, values: JsonObject, keys: Collection[str] | None, environment: Mapping[str, str], prefix: str = ""
    ) -> None:
        self.values, self.environment, self.prefix = values, environment, prefix
        for key in values:
            if keys is not None and key not in keys:
                raise self.mistake(key, f"there is no such key. {advice(key, keys)}")

    def mistake(self, key: str, text: str) -> Mistake:
        return Mistake(f"{self.prefix}{key}: {text}")

    def get(self, key: str, kind: type, default: Json = None) -> Json:
        value = self.values.get(key)
        if value is None:
            return default
        if not isinstance(value, kind):
            raise self.mistake(key, f"it must be {_KINDS[kind]}.")
        return self._expanded(key, value) if isinstance(value, str) else value

    def require(self, key: str, example: str, kind: type = str) -> Json:
        if not (value := self.get(key, kind)):
            raise self.mistake(key, f"it is missing. Add one like {key} = {example}.")
        return value

    def table(self, key: str, keys: Collection[str] | None = None) -> "_Table":
        return _Table(self.get(key, dict, {}), keys, self.environment, f"{self.prefix}{key}.")

    def texts(self, key: str) -> list[str]:
        texts: list[str] = self.get(key, list, [])
        if not all(isinstance(each, str) for each in texts):
            raise self.mistake(key, "it must be a list of texts in quotes.")
        return texts

    def seconds(self, key: str, least: float, most: float) -> float | None:
        value: float | None = self.values.get(key)
        if value is not None and (type(value) not in (int, float) or not least <= value <= most):
            raise self.mistake(key, f"it must be a number of seconds from {least:,} to {most:,}.")
        return value

    def _expanded(self, key: str, text: str) -> str:
        def value_of(found: re.Match[str]) -> str:
            if found[2] is not None:
                return self.environment.get(found[1]) or found[2]
            if found[1] not in self.environment:
                raise self.mistake(key, f"the variable {found[1]} is not set. Set it in the wrapper's environment.")
            return self.environment[found[1]]

        return re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", value_of, text)


def _configuration(file: _Table) -> Configuration:
    name = file.require("name", '"copies"')
    if not name.isprintable() or len(name.encode()) > 128 or name in (".", ".."):
        raise file.mistake("name", "it names a queue. Use up to 128 bytes of printable text.")
    upstream = _upstream(file)
    return Configuration(
        name=name,
        upstream=upstream,
        headers=_headers(file.table("headers")),
        lease=file.seconds("lease", 1, 3600) or 20,
        routes=_routes(file, upstream),
    )


def _upstream(file: _Table) -> str:
    try:
        url = URL(file.require("upstream", '"http://127.0.0.1:5572"'))
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host or url.query_string or url.fragment:
        raise file.mistake("upstream", "it must be a URL with no query, like http://127.0.0.1:5572.")
    if url.user or url.password:
        raise file.mistake("upstream", "it may not hold a login. Put Authorization in headers.")
    return str(url).rstrip("/")


def _headers(table: _Table) -> dict[str, str]:
    headers = {name: table.get(name, str) for name in table.values}
    for name, value in headers.items():
        if not (_HEADER_NAME.fullmatch(name) and value.isprintable()):
            raise table.mistake(name, "it is not a valid header. Look for a space in its name, or a line break.")
    return headers


def _routes(file: _Table, upstream: str) -> dict[str, Route]:
    tables = file.values.get("route")
    if not (tables and isinstance(tables, list) and all(isinstance(each, dict) for each in tables)):
        raise file.mistake("route", "there is none. Begin each with the line [[route]].")
    routes: dict[str, Route] = {}
    for number, values in enumerate(tables, 1):
        with _place(f"route {number} ({values['match']})" if "match" in values else f"route {number}"):
            route = _RouteReader(_Table(values, _ROUTE_KEYS, file.environment), upstream).route()
            if routes.setdefault(route.match, route) is not route:
                raise Mistake("match: an earlier route has the same. Remove one of the two.")
    return routes


class _RouteReader:
    def __init__(self, own: _Table, upstream: str) -> None:
        self._own, self._upstream = own.values, upstream
        self._table = _Table(_with_preset(own), None, own.environment)
        self._match = own.require("match", '"POST /servers/{server}/tasks"')
        with _place("match"):
            self._pattern = _pattern(self._match)

    def route(self) -> Route:
        table = self._table
        table.require("task_id", '"start.body.id", or a preset')
        table.require("poll", '{ url = "/tasks/{task_id}" }', dict)
        table.require("succeeded", "\"poll.body.status == 'done'\"")
        polled = (*_STARTED, "poll", *(["also"] if "also" in table.values else []))
        data, poll = dict(self._data(table.table("data"), ())), table.table("poll", (*_CALL_KEYS, "every"))
        route = Route(
            match=self._match,
            pattern=self._pattern,
            data=data,
            indices=[self._index("indices", each, data, _RECORD_PARTS) for each in table.texts("indices")],
            exclusive=self._exclusive(data),
            keep_headers=self._kept_headers(),
            keep_body=table.get("keep_body", bool, False),
            timeout=table.seconds("timeout", 0.1, _TEN_YEARS),
            task_id=self._expression("task_id", table.get("task_id", str), ("call", "start")),
            poll=self._call(poll, _STARTED),
            every=poll.seconds("every", 0.01, 86400) or 2,
            also=self._optional_call("also", (*_STARTED, "poll")),
            cancel=self._optional_call("cancel", _STARTED),
            succeeded=self._expression("succeeded", table.get("succeeded", str), polled),
            **{key: self._optional(table, key, polled) for key in _RULES},
        )
        _refuse_credentials([*data.values(), route.task_id, *route.later])
        return route

    def _data(self, table: _Table, prefix: Path) -> Iterator[tuple[Path, Expression]]:
        for key, value in table.values.items():
            if not prefix and key in (MARK, "indices", "foreignKeys", "lastUpdated"):
                raise table.mistake(key, "this name is reserved. Use another.")
            if isinstance(value, dict):
                yield from self._data(table.table(key), (*prefix, key))
            else:
                yield (*prefix, key), self._expression(table.prefix + key, table.get(key, str), ("call",))

    def _exclusive(self, data: Collection[Path]) -> str | None:
        text = self._table.get("exclusive", str)
        return None if text is None else self._index("exclusive", text, data, ("method", "url"))

    def _index(self, key: str, text: str, data: Collection[Path], others: Collection[str]) -> str:
        names = [".".join(path) for path in data]
        for part in map(str.strip, text.split(",")):
            path = part.removeprefix("data.")
            if part not in others and not any(f"{path}.".startswith(f"{name}.") for name in names):
                raise self._table.mistake(key, f"{part!r} is not in the route's data. {advice(part, names)}")
        return text

    def _kept_headers(self) -> list[str]:
        names = [name.lower() for name in self._table.texts("keep_headers")]
        for name in filter(is_credential, names):
            raise self._table.mistake("keep_headers", f"{name} is a credential, which is never stored. Leave it out.")
        return names

    def _optional_call(self, key: str, roots: Collection[str]) -> OwnCall | None:
        return self._call(self._table.table(key, _CALL_KEYS), roots) if key in self._table.values else None

    def _call(self, table: _Table, roots: Collection[str]) -> OwnCall:
        method, key = table.get("method", str, "GET").upper(), f"{table.prefix}url"
        if method not in _METHODS:
            raise table.mistake("method", f"{method} is not a method. {advice(method, _METHODS)}")
        text = table.require("url", '"/tasks/{task_id}"').removeprefix(self._upstream)
        with _place(key):
            pieces = list(split_template(text))
        url = Template(tuple(self._expression(key, piece, roots) if braced else piece for piece, braced in pieces))
        if not (url.is_whole or text.startswith("/")):
            raise table.mistake("url", "only the upstream is called. Begin with /, or give one {expression} alone.")
        return OwnCall(method, url, self._optional(table, "body", roots))

    def _optional(self, table: _Table, key: str, roots: Collection[str]) -> Expression | None:
        text = table.get(key, str)
        return None if text is None else self._expression(table.prefix + key, text, roots)

    def _expression(self, key: str, text: str, roots: Collection[str]) -> Expression:
        with _place(key):
            expression = Expression(key, text, preset=key.partition(".")[0] not in self._own)
            for path in expression.paths:
                self._check_path(path, roots)
        return expression

    def _check_path(self, path: Path, roots: Collection[str]) -> None:
        root, member, name = (*path, None, None, None)[:3]
        if root not in roots:
            raise Mistake(
                f"{root or '@'} is not known here. Begin with {' or '.join(roots)}, or put text in 'single quotes'."
            )
        if member is not None and root in _MEMBERS and member not in _MEMBERS[root]:
            raise Mistake(f"{root} has no {member}. {advice(member, _MEMBERS[root])}")
        if name and member == "headers" and name != name.lower():
            raise Mistake(f"header names are in lower case. Write {name.lower()}.")
        if name and (root, member) == ("call", "path") and name not in self._pattern.names:
            raise Mistake(f"match has no {{{name}}}. {advice(name, self._pattern.names)}")


def _with_preset(own: _Table) -> JsonObject:
    if (name := own.get("preset", str)) is None:
        return own.values
    if name not in PRESETS:
        raise own.mistake("preset", f"there is no preset {name}. {advice(name, PRESETS)}")
    preset = PRESETS[name]
    calls = {key: call | own.get(key, dict, {}) for key, call in preset.items() if isinstance(call, dict)}
    return preset | own.values | calls


def _pattern(text: str) -> Pattern:
    method, _, path = text.partition(" ")
    if method not in _METHODS or not re.fullmatch(r"/([^{}?\s]|\{[A-Za-z_]\w*\})*", path, re.ASCII):
        raise Mistake('it must be a method and a path with no query, like "POST /servers/{server}/tasks".')
    names = re.findall(r"\{(\w+)\}", path)
    if len(set(names)) < len(names):
        raise Mistake("it has one {name} twice. Rename one.")
    return Pattern(method, tuple(re.split(r"[{}]", each) for each in path.split("/") if each))


def _refuse_credentials(expressions: list[Expression]) -> None:
    for expression in expressions:
        for path in expression.paths:
            if path[:2] == ("call", "headers") and any(map(is_credential, path[2:])):
                raise Mistake(
                    f"{expression.key}: {path[2]} is the caller's credential, which is never stored. "
                    "Give the wrapper its own, in headers."
                )
