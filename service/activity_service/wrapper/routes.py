"""What a wrapper's file says."""

import ssl
from dataclasses import dataclass, field
from functools import cached_property
from urllib.parse import urlsplit

from activity_service.wrapper.auth import Source
from activity_service.wrapper.expressions import Expression, Path, Template
from activity_service.wrapper.paths import Pattern, readings_of

MARK = "activity_wrapper"
"""The data property that holds a wrapper's own notes. The service lets no weaker key write it."""

MOVED = "moved"
"""In a task and in its request's `secrets`: the URL to which its poll has moved."""


@dataclass(frozen=True)
class OwnCall:
    """A call that the wrapper makes by itself."""

    method: str
    url: Template
    body: Expression | None

    @property
    def expressions(self) -> list[Expression]:
        return [*self.url.expressions, *filter(None, [self.body])]


@dataclass(frozen=True)
class Callback:
    pattern: Pattern
    token: str = field(repr=False)
    task_id: Expression


@dataclass(frozen=True, kw_only=True)
class Route:
    match: str
    pattern: Pattern
    data: dict[Path, Expression]
    indices: list[str]
    exclusive: str | None
    keep_headers: list[str]
    keep_body: bool
    timeout: float | None
    task_id: Expression
    start_failed: Expression | None
    start_is_final: Expression | None
    """A preset's. If it holds, the start's reply is judged as a poll's."""
    poll: OwnCall | None
    every: float
    patience: float
    moves_to: Expression | None
    """A preset's. It finds the URL to poll from now on."""
    callback: Callback | None
    also: OwnCall | None
    cancel: OwnCall | None
    succeeded: Expression
    canceled: Expression | None
    failed: Expression | None
    progress: Expression | None
    message: Expression | None
    result: Expression | None
    error: Expression | None

    @cached_property
    def deciding(self) -> list[Expression]:
        return [each for each in (self.succeeded, self.canceled, self.failed) if each]

    @cached_property
    def ending(self) -> list[Expression]:
        return [*self.deciding, *filter(None, (self.result, self.error))]

    @cached_property
    def first(self) -> list[Expression]:
        """Those that are evaluated during the start."""
        return [*self.data.values(), *filter(None, (self.task_id, self.start_failed, self.start_is_final))]

    @cached_property
    def later(self) -> list[Expression]:
        """Those that are evaluated after the start, perhaps by another process."""
        calls = [each for call in (self.poll, self.also, self.cancel) if call for each in call.expressions]
        return [*calls, *self.ending, *filter(None, (self.progress, self.message, self.moves_to))]

    @cached_property
    def remembered(self) -> set[Path]:
        return {path for each in self.later for path in each.paths if path[0] in ("call", "start")}

    def reads(self, *path: str) -> bool:
        return any(each.reads(*path) for each in (*self.first, *self.later))


@dataclass(frozen=True, kw_only=True)
class Configuration:
    name: str
    upstream: str
    """Without a trailing slash."""
    headers: dict[str, str]
    auth: Source | None
    tls: ssl.SSLContext | bool
    lease: float
    routes: dict[str, Route]
    """By their `match`, in the file's order."""

    def route_for(self, method: str, raw_path: str) -> tuple[Route, dict[str, str]] | None:
        for segments in readings_of(raw_path, urlsplit(self.upstream).path):
            for route in self.routes.values():
                if (values := route.pattern.match(method, segments)) is not None:
                    return route, values
        return None

    def called_back_at(self, raw_path: str) -> list[Route]:
        callbacks = [(route, route.callback.pattern) for route in self.routes.values() if route.callback]
        readings = list(readings_of(raw_path, "")) if callbacks else []
        return [route for route, path in callbacks if any(path.match("POST", each) is not None for each in readings)]
