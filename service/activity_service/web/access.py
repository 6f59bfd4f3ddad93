"""Who is calling, and whether they may."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass
from urllib.parse import urlsplit

from aiohttp import web

from activity_service.errors import Forbidden, Unauthorized, quoted
from activity_service.settings import SCOPES, Settings, is_loopback

READ, WRITE, WORK, ADMIN = SCOPES

_INCLUDED = {READ: {READ}, WRITE: {READ, WRITE}, WORK: {WORK}, ADMIN: set(SCOPES)}


@dataclass(frozen=True, slots=True)
class Caller:
    scopes: frozenset[str]

    def require(self, scopes: Collection[str]) -> None:
        """Any one of them will do."""
        if self.scopes.isdisjoint(scopes):
            needed = " or ".join(scope for scope, included in _INCLUDED.items() if not included.isdisjoint(scopes))
            raise Forbidden(f"Authorization: this call needs a key with the scope {needed}.", code="insufficient_scope")


NOBODY = Caller(frozenset())
ANYONE = Caller(frozenset(SCOPES))


class Access:
    def __init__(self, settings: Settings) -> None:
        # Keys are looked up by their hash, so the time that a lookup takes says nothing of them.
        self._keys: dict[bytes, Caller] = {}
        for scope, secret in settings.scoped_keys():
            self._keys[_hash(secret)] = Caller(self._keys.get(_hash(secret), NOBODY).scopes | _INCLUDED[scope])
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
        if origin is not None and not self._is_own_origin(origin.lower(), request.host.lower()):
            raise Forbidden(f"Origin: pages from {quoted(origin)} may not call this service.", code="foreign_origin")

    def identify(self, request: web.Request) -> Caller:
        if not self._keys:
            return ANYONE
        scheme, _, secret = request.headers.get("Authorization", "").strip().partition(" ")
        if scheme.lower() != "bearer":
            raise Unauthorized("Authorization: this call needs a key. Send it as `Authorization: Bearer SECRET`.")
        if caller := self._keys.get(_hash(secret.strip())):
            return caller
        raise Unauthorized("Authorization: the key is not known. Send the secret alone, without its scope.")

    def _is_own_host(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        return is_loopback(name) or name == self._public.hostname

    def _is_own_origin(self, origin: str, host: str) -> bool:
        return origin in (f"http://{host}", f"https://{host}", f"{self._public.scheme}://{self._public.netloc}")


def _hash(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="surrogatepass")).digest()
