"""Reads one `[[route]]` of a wrapper's file."""

import re
from collections.abc import Collection, Iterator

from yarl import URL

from activity_service.client.models import JsonObject
from activity_service.wrapper.expressions import Expression, Mistake, Path, Template, advice, split_template
from activity_service.wrapper.paths import Pattern
from activity_service.wrapper.presets import PRESETS, VERSION
from activity_service.wrapper.redaction import is_credential
from activity_service.wrapper.routes import MARK, Callback, OwnCall, Route
from activity_service.wrapper.toml_file import Table, place

_RULES = ("canceled", "failed", "progress", "message", "result", "error")
ROUTE_KEYS = (
    *("match", "preset", "data", "indices", "exclusive", "keep_headers", "keep_body", "timeout"),
    *("task_id", "poll", "also", "cancel", "succeeded", *_RULES),
    *("callback", "start_failed", "patience", "ignore_case"),
)
_CALL_KEYS = ("method", "url", "body")
_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_REPLY = ("status", "headers", "body")
_MEMBERS = {
    "call": ("method", "url", "path", "query", "headers", "body"),
    "start": _REPLY,
    "poll": _REPLY,
    "also": _REPLY,
}
_STARTED = ("call", "start", "task_id")
_RECORD_PARTS = ("state", "task_id", "method", "url", "outcome", "queue")
_TEN_YEARS = 315_360_000


class RouteReader:
    def __init__(self, own: Table, upstream: str) -> None:
        self._own, self._upstream = own.values, upstream
        self._match = own.require("match", '"POST /servers/{server}/tasks"')
        self._table = Table(_with_preset(own, _version_in(self._match, upstream)), None, own.environment)
        ignores_case = self._table.get("ignore_case", bool, False)
        with place("match"):
            self._pattern = _pattern(self._match, ignores_case)

    def route(self) -> Route:
        table = self._table
        table.require("task_id", '"start.body.id", or a preset')
        if "callback" not in table.values:
            table.require("poll", '{ url = "/tasks/{task_id}" }, or a callback', dict)
        elif "poll" not in table.values and "timeout" not in table.values:
            raise table.mistake("timeout", "without poll, only that ends a task whose callback never comes. Add one.")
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
            start_failed=self._optional(table, "start_failed", ("call", "start")),
            start_is_final=self._optional(table, "start_is_final", ("call", "start")),
            poll=self._call(poll, _STARTED) if "poll" in table.values else None,
            patience=table.seconds("patience", 0, 86400) or 0,
            moves_to=self._optional(table, "moves_to", polled),
            callback=self._callback() if "callback" in table.values else None,
            every=poll.seconds("every", 0.01, 86400) or 2,
            also=self._optional_call("also", (*_STARTED, "poll")),
            cancel=self._optional_call("cancel", _STARTED),
            succeeded=self._expression("succeeded", table.get("succeeded", str), polled),
            **{key: self._optional(table, key, polled) for key in _RULES},
        )
        _refuse_credentials([*route.first, *route.later])
        if route.also and route.callback and (not route.poll or any(each.reads("also") for each in route.deciding)):
            raise table.mistake("also", "it follows only a poll, so a callback could not tell the outcome. Remove it.")
        return route

    def _callback(self) -> Callback:
        table = self._table.table("callback", ("path", "token", "task_id"))
        if not re.fullmatch(r"/+[^/{}?\s][^{}?\s]*", path := table.require("path", '"/callbacks/backups"')):
            raise table.mistake("path", "it must be a path with no query and no {name}, like /callbacks/backups.")
        task_id = self._expression("callback.task_id", table.require("task_id", '"poll.body.id"'), ("poll",))
        return Callback(_pattern(f"POST {path}", False), table.require("token", '"${CALLBACK_TOKEN}"'), task_id)

    def _data(self, table: Table, prefix: Path) -> Iterator[tuple[Path, Expression]]:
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

    def _call(self, table: Table, roots: Collection[str]) -> OwnCall:
        method, key = table.get("method", str, "GET").upper(), f"{table.prefix}url"
        if method not in _METHODS:
            raise table.mistake("method", f"{method} is not a method. {advice(method, _METHODS)}")
        text = table.require("url", '"/tasks/{task_id}"').removeprefix(self._upstream)
        with place(key):
            pieces = list(split_template(text))
        parts = [self._expression(key, piece.removeprefix("+"), roots) if braced else piece for piece, braced in pieces]
        plus = (part for part, (piece, _) in zip(parts, pieces, strict=True) if piece.startswith("+"))
        url = Template(tuple(parts), tuple(part for part in plus if isinstance(part, Expression)))
        if not (url.is_whole or text.startswith("/")):
            raise table.mistake("url", "only the upstream is called. Begin with /, or give one {expression} alone.")
        return OwnCall(method, url, self._optional(table, "body", roots))

    def _optional(self, table: Table, key: str, roots: Collection[str]) -> Expression | None:
        text = table.get(key, str)
        return None if text is None else self._expression(table.prefix + key, text, roots)

    def _expression(self, key: str, text: str, roots: Collection[str]) -> Expression:
        with place(key):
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
        is_of_callback = (root, member) == ("poll", "query") and "callback" in self._own
        if member is not None and root in _MEMBERS and member not in _MEMBERS[root] and not is_of_callback:
            raise Mistake(f"{root} has no {member}. {advice(member, _MEMBERS[root])}")
        if name and member == "headers" and name != name.lower():
            raise Mistake(f"header names are in lower case. Write {name.lower()}.")
        if name and (root, member) == ("call", "path") and name not in self._pattern.names:
            raise Mistake(f"match has no {{{name}}}. {advice(name, self._pattern.names)}")


def _with_preset(own: Table, version: str) -> JsonObject:
    if (name := own.get("preset", str)) is None:
        return own.values
    if name not in PRESETS:
        raise own.mistake("preset", f"there is no preset {name}. {advice(name, PRESETS)}")
    preset = PRESETS[name]
    calls = {
        key: call | {"url": call["url"].replace(VERSION, version)} | own.get(key, dict, {})
        for key, call in preset.items()
        if isinstance(call, dict)
    }
    return preset | own.values | calls | ({"moves_to": None} if "url" in own.get("poll", dict, {}) else {})


def _version_in(match: str, upstream: str) -> str:
    found = re.match(r"\S+ ((?:/[^/{}]+)*?/v\d\w*)/", match)
    return found[1] if found else "" if URL(upstream).path.strip("/") else "/v1"


def _pattern(text: str, ignores_case: bool) -> Pattern:
    method, _, path = text.partition(" ")
    if method not in _METHODS or not re.fullmatch(r"/([^{}?\s]|\{[A-Za-z_]\w*\})*", path, re.ASCII):
        raise Mistake('it must be a method and a path with no query, like "POST /servers/{server}/tasks".')
    names = re.findall(r"\{(\w+)\}", path)
    if len(set(names)) < len(names):
        raise Mistake("it has one {name} twice. Rename one.")
    return Pattern(method, tuple(re.split(r"[{}]", each) for each in path.split("/") if each), ignores_case)


def _refuse_credentials(expressions: list[Expression]) -> None:
    for expression in expressions:
        for path in expression.paths:
            if path[:2] == ("call", "headers") and any(map(is_credential, path[2:])):
                raise Mistake(
                    f"{expression.key}: {path[2]} is the caller's credential, which is never stored. "
                    "Give the wrapper its own, in headers."
                )
