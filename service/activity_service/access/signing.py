"""User tokens that the service signs itself. Each namespace has a secret for them, made with its first token."""

import re

import jwt

from activity_service.access.cached import Cached, NamedRecord
from activity_service.access.tables import SIGNING_SECRET
from activity_service.journal.log import Journal
from activity_service.jsontext import JsonObject
from activity_service.ledger.plain import PlainKind
from activity_service.names import NAMESPACE
from activity_service.runtime import Runtime
from activity_service.store.formats import RELEASE_1_2

_NAME = "tokens"
_KEY_ID = re.compile(f"namespace:({NAMESPACE})")


class SigningSecret(NamedRecord, frozen=True, kw_only=True):
    secret: str


class _Secrets(PlainKind[SigningSecret]):
    name = "signing_secret"
    table = SIGNING_SECRET
    item_type = SigningSecret


def signer_in(header: JsonObject) -> str | None:
    """The namespace that a token says it is from."""
    match = _KEY_ID.fullmatch(str(header.get("kid")))
    return match[1] if match else None


class Signing(Cached[SigningSecret]):
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        super().__init__(runtime, journal, _Secrets())

    async def secret(self) -> str | None:
        found = await self.find(lambda known: known.get(_NAME))
        return found.secret if found else None

    async def sign(self, claims: JsonObject) -> str:
        await self._runtime.require_format(RELEASE_1_2, "token")
        if (stored := (await self.recent()).get(_NAME)) is None:
            new = SigningSecret(name=_NAME, secret=self._runtime.token(32))
            _, stored = await self.save(_NAME, lambda found, _: found or new)
        return jwt.encode(claims, stored.secret, "HS256", {"kid": f"namespace:{self._runtime.namespace}"})
