"""Who is calling, and whether they may use the namespace. A stranger is never told which namespaces there are."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from aiohttp import web

from activity_service.access.issuer import Issuer
from activity_service.access.keys import Keys, namespace_in
from activity_service.access.namespaces import Namespaces, NoNamespace
from activity_service.access.revocation import Revocations
from activity_service.access.roles import Roles, scopes_of
from activity_service.access.signing import Signing, signer_in
from activity_service.errors import Forbidden, NoSuchHook, SetupError, Unauthorized, Unavailable, quoted
from activity_service.journal.log import Journal
from activity_service.runtime import Runtime
from activity_service.store.namespaced import DEFAULT
from activity_service.web.access import (
    ADMIN,
    ANYONE,
    NOBODY,
    Access,
    Caller,
    Credential,
    Person,
    bearer_secret,
    hash_of,
    including,
    stream_token,
)
from activity_service.web.endpoints import Endpoint
from activity_service.web.tokens import ALGORITHMS, Token, header_of, invalid_token, looks_like_a_token, read_token

_ANSWERS_WITHIN = 8.0
_READ_AT_ONCE = 16


class Keyring:
    """What one namespace has stored about its callers."""

    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        self.keys = Keys(runtime, journal)
        self.roles = Roles(runtime, journal)
        self.signing = Signing(runtime, journal)


class WrongNamespace(Forbidden):
    code = "wrong_namespace"


class Guard:
    def __init__(
        self, runtime: Runtime, access: Access, namespaces: Namespaces, keyring_of: Callable[[str], Keyring]
    ) -> None:
        self.watching = Revocations(runtime, self._check).watching
        self._runtime = runtime
        self._settings = runtime.settings
        self._access = access
        self._namespaces = namespaces
        self._keyring_of = keyring_of
        self._issuer = Issuer(runtime) if runtime.settings.oidc_issuer else None

    async def start(self) -> None:
        keyring = self._keyring_of(DEFAULT)
        if not self._runtime.has_keys:
            if self._issuer:
                raise SetupError("With an issuer the service can't be open to all. Set ACTIVITY_API_KEYS.")
            for stored in (self._namespaces, keyring.keys, keyring.roles):
                if await stored.all():
                    noun = stored.ledger.kind.name
                    raise SetupError(f"The store has {noun}s, so it can't be open to all. Set ACTIVITY_API_KEYS.")
        if self._issuer:
            self._issuer.refresh()

    def stop(self) -> None:
        if self._issuer:
            self._issuer.stop()

    async def identify(self, request: web.Request, endpoint: Endpoint, namespace: str) -> Caller:
        secret = bearer_secret(request)
        if not (secret or self._runtime.has_keys or endpoint.stream) and endpoint.scopes and namespace == DEFAULT:
            return ANYONE
        root = self._access.root_key(secret) if endpoint.scopes else None
        if root and namespace == DEFAULT:
            return root
        try:
            async with asyncio.timeout(_ANSWERS_WITHIN):
                if not endpoint.scopes:
                    return await self._hook_caller(namespace)
                return await (
                    self._root(root, namespace) if root else self._other(request, endpoint, namespace, secret)
                )
        except TimeoutError:
            raise Unavailable("The caller's credential could not be checked in time. Try again.") from None

    async def namespaces_of(self, caller: Caller, namespace: str) -> list[str]:
        if person := caller.credential and caller.credential.person:
            names, found = await self._namespaces.names(), list[str]()
            for start in range(0, len(names), _READ_AT_ONCE):
                group = names[start : start + _READ_AT_ONCE]
                roles = await asyncio.gather(*(self._keyring_of(name).roles.recent() for name in group))
                found += (name for name, own in zip(group, roles, strict=True) if scopes_of(person.claims, own))
            return found
        return await self._namespaces.names() if caller.is_root and ADMIN in caller.scopes else [namespace]

    async def _hook_caller(self, namespace: str) -> Caller:
        if not await self._namespaces.admits(namespace):
            raise NoSuchHook
        return NOBODY

    async def _root(self, root: Caller, namespace: str) -> Caller:
        if ADMIN not in root.scopes:
            raise _outside(DEFAULT, "key")
        return await self._within(root, namespace)

    async def _other(self, request: web.Request, endpoint: Endpoint, namespace: str, secret: str) -> Caller:
        """A token is held to its grants even where the service is open."""
        token = (
            secret if looks_like_a_token(secret) else stream_token(request) if endpoint.stream and not secret else ""
        )
        if token:
            header = header_of(token)
            if signer := signer_in(header):
                return await self._user(await self._read_signed(token, signer), signer, namespace)
            if self._issuer and not (self._settings.token_secret and header.get("alg") in ALGORITHMS):
                self._access.check_own_origin(request)
                return await self._person(await self._issuer.verify(token), endpoint, namespace)
            if self._settings.token_secret:
                terms = self._settings.token_secret, self._settings.token_audience, self._settings.clock_skew
                return await self._user(read_token(token, *terms), DEFAULT, namespace)
        if not self._runtime.has_keys:
            if namespace != DEFAULT:
                raise NoNamespace(namespace)
            return ANYONE
        if token:
            raise Unauthorized("Authorization: the service takes no user tokens. Set ACTIVITY_TOKEN_SECRET.")
        if not secret:
            raise Unauthorized("Authorization: this call needs a key. Send it as `Authorization: Bearer SECRET`.")
        if not ((home := namespace_in(secret)) and await self._namespaces.named(home)):
            raise _unknown_key()
        credential = Credential(home, key=hash_of(secret))
        if home != namespace:
            await self._key(credential)
            raise _outside(home, "key")
        return await self._check(credential)

    async def _read_signed(self, token: str, signer: str) -> Token:
        secret = await self._keyring_of(signer).signing.secret() if await self._namespaces.named(signer) else None
        try:
            # Without a secret it fails as a forgery does, which tells nothing of the namespace.
            return read_token(token, secret or self._runtime.token(32))
        except Unauthorized as refusal:
            if refusal.code == "invalid_token":
                raise invalid_token("this service did not sign it", "Get one from POST /v1/tokens.") from None
            raise

    async def _user(self, token: Token, home: str, namespace: str) -> Caller:
        if home != namespace:
            raise _outside(home, "token")
        caller = Caller(frozenset(), token, expires=token.expires)
        return caller if namespace == DEFAULT else await self._within(caller, namespace)

    async def _person(self, person: Person, endpoint: Endpoint, namespace: str) -> Caller:
        credential = Credential(namespace, person=person)
        try:
            return await self._check(credential)
        except Forbidden:
            if endpoint.needs_role:
                raise
            return Caller(frozenset(), name=person.name, credential=credential)

    async def _within(self, caller: Caller, namespace: str) -> Caller:
        await self._require_enabled(namespace)
        return replace(caller, credential=Credential(namespace))

    async def _check(self, credential: Credential) -> Caller:
        """The caller, as the store now has it."""
        caller = ANYONE
        if credential.key:
            caller = await self._key(credential)
        elif credential.person:
            caller = await self._in_role(credential, credential.person)
        await self._require_enabled(credential.namespace)
        return caller

    async def _key(self, credential: Credential) -> Caller:
        keys, secret_hash = self._keyring_of(credential.namespace).keys, credential.key or ""
        if (key := await keys.with_hash(secret_hash)) is None:
            raise _unknown_key()
        if fault := key.fault(secret_hash, self._runtime.clock()):
            raise Unauthorized(f"Authorization: the key {quoted(key.name)} {fault}. Ask the namespace's admin.")
        keys.note_use(key)
        return Caller(including(key.scopes), name=f"key:{key.name}", credential=credential)

    async def _in_role(self, credential: Credential, person: Person) -> Caller:
        name, scopes = credential.namespace, frozenset[str]()
        if await self._namespaces.named(name):
            scopes = await self._keyring_of(name).roles.find(partial(scopes_of, person.claims))
        if not scopes:
            raise WrongNamespace(
                f"Authorization: you have no role in {quoted(name)}. GET /v1/me lists your namespaces."
            )
        return Caller(scopes, name=person.name, credential=credential, expires=float(person.claims["exp"]))

    async def _require_enabled(self, name: str) -> None:
        if not await self._namespaces.admits(name):
            if name not in await self._namespaces.recent():
                raise NoNamespace(name)
            raise Forbidden(f"The namespace {quoted(name)} is disabled.", code="namespace_disabled")


def _unknown_key() -> Unauthorized:
    return Unauthorized("Authorization: the key is not known. Send the secret alone, without its scope.")


def _outside(home: str, noun: str) -> WrongNamespace:
    fix = "Leave /ns/NAME out of the URL." if home == DEFAULT else f"Put /ns/{home} before the route."
    return WrongNamespace(f"Authorization: the {noun} belongs to the namespace {quoted(home)}. {fix}", namespace=home)
