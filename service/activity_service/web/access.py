"""Callers and their scopes, the root keys, and the origins that may call."""

import hashlib
import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from urllib.parse import urlsplit

from aiohttp import web

from activity_service.errors import Forbidden, quoted
from activity_service.jsontext import JsonObject
from activity_service.settings import SCOPES, Settings, is_loopback, listed, variable
from activity_service.web.tokens import Token

READ, WRITE, WORK, ADMIN = SCOPES
TOKEN_PROTOCOL, TOKEN_COOKIE = "bearer", "activity_token"

_SHORTEST_KEY, _SHORTEST_TOKEN_SECRET = 16, 32
_INCLUDED = {READ: {READ}, WRITE: {READ, WRITE}, WORK: {WORK}, ADMIN: set(SCOPES)}


@dataclass(frozen=True, slots=True)
class Person:
    """Someone whom the company's issuer vouches for."""

    name: str
    claims: JsonObject = field(compare=False)
    fingerprint: str
    """Of the token."""


@dataclass(frozen=True, slots=True)
class Credential:
    """What the store has a say in, and may take back: the namespace's being enabled, and a stored key or a role."""

    namespace: str
    key: str | None = None
    """The hash of its secret."""
    person: Person | None = None


@dataclass(frozen=True, slots=True)
class Caller:
    scopes: frozenset[str]
    token: Token | None = None
    name: str | None = None
    is_root: bool = False
    credential: Credential | None = None
    expires: float | None = None
    """In seconds since 1970."""

    def require(self, scopes: Collection[str]) -> None:
        """Any one of them will do."""
        if self.scopes.isdisjoint(scopes):
            needed = " or ".join(scope for scope, included in _INCLUDED.items() if not included.isdisjoint(scopes))
            raise Forbidden(f"Authorization: this call needs a key with the scope {needed}.", code="insufficient_scope")


NOBODY = Caller(frozenset())
ANYONE = Caller(frozenset(SCOPES), is_root=True)


def including(scopes: Iterable[str]) -> frozenset[str]:
    """These scopes, and those that they include."""
    return frozenset(each for scope in scopes for each in _INCLUDED[scope])


class Access:
    def __init__(self, settings: Settings) -> None:
        # Keys are looked up by their hash, so the time that a lookup takes says nothing of them.
        self._keys: dict[str, Caller] = {}
        for position, (scope, secret) in enumerate(settings.scoped_keys(), 1):
            key = self.root_key(secret) or Caller(frozenset(), name=f"root:{position}", is_root=True)
            self._keys[hash_of(secret)] = replace(key, scopes=key.scopes | _INCLUDED[scope])
        self.origins = settings.origins()
        self._any_host = bool(self._keys) or settings.no_auth
        self._public = urlsplit(settings.public_url.lower())

    def guard(self, request: web.Request) -> None:
        """With no keys, all that keeps a web page out is its Origin, and its Host if it has rebound a name to us."""
        if self._keys:
            return
        if not self._any_host and not self._is_own_host(request.host):
            raise Forbidden(
                f"Host: {quoted(request.host)} is not this machine, and no key is set. "
                "Call it as localhost, set ACTIVITY_API_KEYS, or pass --no-auth.",
                code="foreign_host",
            )
        self.check_origin(request)

    def check_origin(self, request: web.Request) -> None:
        origin = request.headers.get("Origin")
        if origin is not None and origin.lower() not in (*self._own_origins(request), *self.origins):
            raise Forbidden(
                f"Origin: pages from {quoted(origin)} may not call this service. Add it to ACTIVITY_ALLOWED_ORIGINS.",
                code="foreign_origin",
            )

    def check_own_origin(self, request: web.Request) -> None:
        """A sign-in proxy adds its token to whatever a browser sends, whichever page made it do so."""
        headers = request.headers
        if (origin := headers.get("Origin")) is not None:
            is_foreign = origin.lower() not in self._own_origins(request)
        else:  # A browser names no origin for an image or a script.
            is_link = headers.get("Sec-Fetch-Dest") == "document"
            is_foreign = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site") and not is_link
        if is_foreign:
            raise Forbidden(
                "Origin: with a token from the company's sign-in, only the service's own pages may call it. "
                "Give other pages a user token.",
                code="foreign_origin",
            )

    def root_key(self, secret: str) -> Caller | None:
        return self._keys.get(hash_of(secret))

    def _is_own_host(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return is_loopback(name) or name == self._public.hostname

    def _own_origins(self, request: web.Request) -> tuple[str, ...]:
        host = request.host.lower()
        return f"http://{host}", f"https://{host}", f"{self._public.scheme}://{self._public.netloc}"


def weak_secrets(settings: Settings) -> list[str]:
    """A warning for each secret that is short enough to guess. None gives a secret away."""
    warnings = [
        f"The {scope} key at position {position} of {variable('api_keys')} is short enough to guess. "
        f"Use {_SHORTEST_KEY} random characters or more."
        for position, (scope, secret) in enumerate(settings.scoped_keys(), 1)
        if len(secret) < _SHORTEST_KEY
    ]
    if 0 < len(os.fsencode(settings.token_secret)) < _SHORTEST_TOKEN_SECRET:
        warnings.append(
            f"{variable('token_secret')} is short enough to guess. Use {_SHORTEST_TOKEN_SECRET} random bytes or more."
        )
    return warnings


def bearer_secret(request: web.Request) -> str:
    scheme, _, secret = request.headers.get("Authorization", "").strip().partition(" ")
    return secret.strip() if scheme.lower() == "bearer" else ""


def stream_token(request: web.Request) -> str | None:
    """The places where a browser's WebSocket and EventSource can carry a token."""
    protocols = listed(request.headers.get("Sec-WebSocket-Protocol", ""))
    if len(protocols) == 2 and protocols[0] == TOKEN_PROTOCOL:
        return protocols[1]
    return request.query.get("access_token") or request.cookies.get(TOKEN_COOKIE)


def hash_of(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="surrogatepass")).hexdigest()
