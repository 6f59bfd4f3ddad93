"""A route is declared once. Its checks, its parsing and its OpenAPI operation all come from the declaration."""

import re
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar
from urllib.parse import parse_qsl

from aiohttp import web

from activity_service.errors import Invalid
from activity_service.jsontext import JsonObject
from activity_service.ledger.preconditions import Precondition
from activity_service.names import require_name
from activity_service.runtime import Ending
from activity_service.settings import MAX_TTL
from activity_service.store.namespaced import DEFAULT
from activity_service.times import Clock
from activity_service.web.access import Caller
from activity_service.web.conditions import not_modified, precondition_of
from activity_service.web.fields import Shape
from activity_service.web.tokens import TOKEN_EXPIRED, Token

Handler = Callable[["Call"], Awaitable[web.StreamResponse]]
Method = TypeVar("Method", bound=Callable[..., Any])

_HOST = re.compile(r"[\w.:\[\]-]+", re.ASCII)


@dataclass(frozen=True)
class Endpoint:
    """Decorates a method that takes a `Call`. The method's docstring is the operation's description."""

    method: str
    path: str
    scopes: tuple[str, ...]
    """Any one of them will do. With none, the route needs no key."""
    replies: Mapping[int, type[Shape] | str | None]
    """For each status, the body's shape or media type."""
    body: type[Shape] | None = None
    body_optional: bool = False
    reads_body: bool = False
    """The handler reads the body itself, and `body` only describes it."""
    parameters: type[Shape] = Shape
    free_parameters: bool = False
    """Parameters that are not declared are left to the handler, and not refused."""
    headers: Mapping[str, str] = field(default_factory=dict)
    token: Callable[[Token, "Call"], bool] | None = None
    """Whether a user token may make this call. Without it, none may."""
    stream: bool = False
    """Its reply has no end, and a browser opens it without a way to set headers."""
    root: bool = False
    """It is about the whole service, so only a root key may call it."""
    needs_role: bool = True
    """If not, a person who has signed in may call it in any namespace."""
    listed: bool = True

    def __call__(self, method: Method) -> Method:
        vars(method).setdefault("endpoints", []).insert(0, self)
        return method

    @property
    def revalidates(self) -> bool:
        """A GET whose reply has an ETag: a record with a version, or one that declares its 304."""
        shape = self.replies.get(200)
        versioned = isinstance(shape, type) and "version" in shape._declared_fields
        return self.method == "GET" and (versioned or 304 in self.replies)


def endpoints_of(routes: object) -> Iterator[tuple[Endpoint, Handler]]:
    for name, member in vars(type(routes)).items():
        for endpoint in getattr(member, "endpoints", ()):
            handler = getattr(routes, name)
            yield endpoint, _revalidating(handler) if endpoint.revalidates else handler


def _revalidating(handler: Handler) -> Handler:
    @wraps(handler)
    async def handle(call: "Call") -> web.StreamResponse:
        response = await handler(call)
        # Versions begin again once a deletion is forgotten, and a browser's cache may outlast that.
        response.headers.setdefault("Cache-Control", "no-store")
        unchanged = not_modified(call.request, response)
        return response if unchanged is None else unchanged

    return handle


def any_token(token: Token, call: "Call") -> bool:
    """For a handler that checks each thing that the token asks for."""
    return True


IF_MATCH = {
    "If-Match": "Change it only if this is still its ETag.",
    "If-None-Match": "Change it only if this is not its ETag. With *, only if it doesn't exist.",
}
IF_NONE_MATCH = {"If-None-Match": "The reply is 304 if this is still its ETag."}


@dataclass(slots=True)
class Call:
    request: web.Request
    caller: Caller
    parameters: JsonObject
    body: JsonObject
    public_url: str
    hold: Callable[[], AbstractContextManager[Ending]]
    clock: Clock
    namespace: str
    upgraded: bool
    """If not, an instance of release 1.1 may be sent what this call shows, and would refuse the newer fields."""
    confirm: Callable[[], Awaitable[None]]
    """For a handler that reads its own body: refuses a key that was revoked while the body trickled in."""

    def path(self, name: str) -> str:
        return self.request.match_info[name]

    def name(self, field: str) -> str:
        """A name in the path. The body may repeat it, so that what was read can be sent back."""
        name = require_name(self.path(field), field)
        if self.body.get(field) not in (None, name):
            raise Invalid(f"{field}: the body has another one than the path. Leave it out.", code="immutable_field")
        return name

    @contextmanager
    def holding(self, seconds: float | None = None) -> Iterator[Ending]:
        """For a call that waits. Its ending comes after `seconds`, when its credential lapses, or at shutdown."""
        with self.hold() as ending:
            if seconds is not None:
                ending.after(seconds, "timeout")
            if self.caller.expires:
                ending.after(min(MAX_TTL, self.caller.expires - time.time()), TOKEN_EXPIRED)
            yield ending

    def url(self, path: str) -> str:
        """An absolute URL in this namespace."""
        return self.origin + self.prefix + path

    @property
    def prefix(self) -> str:
        """As the call had it. `default` may be called with one or without."""
        return f"/ns/{self.namespace}" if "namespace" in self.request.match_info else ""

    @property
    def origin(self) -> str:
        host = self.request.host if _HOST.fullmatch(self.request.host) else "localhost"
        return self.public_url or f"{self.request.scheme}://{host}"

    @property
    def precondition(self) -> Precondition:
        return precondition_of(self.request)


def prefix_of(namespace: str) -> str:
    return "" if namespace == DEFAULT else f"/ns/{namespace}"


def parse_parameters(query_string: str) -> list[tuple[str, str]]:
    try:
        query_string.encode()
        return parse_qsl(query_string, keep_blank_values=True, errors="strict")
    except UnicodeError:
        raise Invalid("The query string is not UTF-8. Encode text as UTF-8 before percent-encoding it.") from None
