"""Verifies tokens from the company's OpenID Connect issuer, whose keys come by discovery."""

import asyncio
import json
import math
import time
from contextlib import suppress
from urllib.parse import urlsplit

import aiohttp
import jwt
import structlog

from activity_service.access.roles import email_in
from activity_service.client.transport import LONGEST_HEADER
from activity_service.errors import Unauthorized, Unavailable, quoted
from activity_service.jsontext import Json, JsonObject
from activity_service.runtime import Runtime
from activity_service.settings import is_loopback, is_private_channel
from activity_service.times import MINUTE, SECOND
from activity_service.web.access import Person, hash_of
from activity_service.web.tokens import MAX_TOKEN_LENGTH, TOKEN_EXPIRED, header_of, invalid_token

log = structlog.get_logger()

_ALGORITHMS = (*(f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)), "EdDSA")
_KEYS_LAST = 5 * MINUTE
_REST = 2 * SECOND
_FETCH_WITHIN = 5
_MOST_BYTES = 1024 * 1024
_LONGEST_NAME = 320


class Issuer:
    """It keeps the keys that it has for as long as the issuer is away."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._url, self._audience = runtime.settings.oidc_issuer, runtime.settings.oidc_audience
        self._keys: list[tuple[JsonObject, jwt.PyJWK]] = []
        self._fault: str | None = None
        self._fetched_at = -_KEYS_LAST
        self._fetching: asyncio.Task[None] | None = None

    def refresh(self) -> asyncio.Task[None]:
        """Callers share a fetch, and fetches are spaced, so that forged tokens can't keep the issuer busy."""
        if self._fetching is None or self._fetching.done():
            self._fetching = self._runtime.tasks.spawn(self._fetch())
        return self._fetching

    def stop(self) -> None:
        if self._fetching:
            self._fetching.cancel()

    async def verify(self, token: str) -> Person:
        header = header_of(token)
        try:
            if len(token) > MAX_TOKEN_LENGTH:
                raise ValueError(f"it is over {MAX_TOKEN_LENGTH:,} characters")
            if header.get("alg") not in _ALGORITHMS:
                raise ValueError(f"its algorithm is {quoted(header.get('alg'))}, and only asymmetric ones are taken")
            if (issuer := jwt.decode(token, options={"verify_signature": False}).get("iss")) != self._url:
                raise ValueError(f"its issuer is {quoted(issuer)}, and not the one in ACTIVITY_OIDC_ISSUER")
            return _person(token, await self._claims(token, header))
        except jwt.ExpiredSignatureError:
            raise Unauthorized("Authorization: the token has expired. Sign in again.", code=TOKEN_EXPIRED) from None
        except jwt.InvalidAudienceError:
            cause = "its audience is not the one in ACTIVITY_OIDC_AUDIENCE"
        except (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError) as error:
            cause = str(error).rstrip(".")
        raise invalid_token(cause, "Sign in again, or check the issuer's settings.")

    async def _claims(self, token: str, header: JsonObject) -> JsonObject:
        if self._runtime.uptime() - self._fetched_at > _KEYS_LAST:
            self.refresh()
        if (claims := self._signed(token, header)) is None:  # The issuer may have begun to use a new key.
            await asyncio.wait([self.refresh()])
            claims = self._signed(token, header)
        if claims is not None:
            return claims
        if self._fault and not self._candidates(header):
            raise Unavailable(f"The issuer's keys could not be fetched: {self._fault}.", code="issuer_unavailable")
        raise ValueError("its signature is by none of the issuer's keys")

    def _signed(self, token: str, header: JsonObject) -> JsonObject | None:
        for key in self._candidates(header):
            with suppress(jwt.InvalidSignatureError, jwt.InvalidKeyError, TypeError):  # Or a key of another family.
                return jwt.decode(
                    token,
                    key.key,
                    [header["alg"]],
                    {"require": ["exp", "sub"], "verify_iat": False},
                    audience=self._audience,
                    leeway=self._runtime.settings.clock_skew,
                )
        return None

    def _candidates(self, header: JsonObject) -> list[jwt.PyJWK]:
        return [
            key
            for stated, key in self._keys
            if header.get("kid") in (None, key.key_id) and stated.get("alg") in (None, header["alg"])
        ]

    async def _fetch(self) -> None:
        await asyncio.sleep(max(0, self._fetched_at + _REST - self._runtime.uptime()) / SECOND)
        is_local = is_loopback(urlsplit(self._url).hostname or "")
        try:
            async with (
                asyncio.timeout(_FETCH_WITHIN),
                aiohttp.ClientSession(
                    trust_env=not is_local, max_line_size=LONGEST_HEADER, max_field_size=LONGEST_HEADER
                ) as session,
            ):
                about = await _get(session, f"{self._url.rstrip('/')}/.well-known/openid-configuration")
                if about.get("issuer") != self._url:
                    raise ValueError(f"it calls itself {quoted(about.get('issuer'))}")
                if not is_private_channel(location := str(about.get("jwks_uri"))):
                    raise ValueError("its jwks_uri is not an https URL")
                self._keys, self._fault = _public_keys((await _get(session, location)).get("keys")), None
        except (aiohttp.ClientError, TimeoutError, ValueError, RecursionError) as error:
            fault = str(error).rstrip(".") or f"no reply came within {_FETCH_WITHIN} s"
            if fault != self._fault:
                log.warning("The issuer's keys could not be fetched", cause=fault, keys_kept=len(self._keys))
            self._fault = fault
        finally:
            self._fetched_at = self._runtime.uptime()


async def _get(session: aiohttp.ClientSession, url: str) -> JsonObject:
    async with session.get(url, allow_redirects=False) as response:
        if response.status != 200:
            raise ValueError(f"{url} answered {response.status}")
        body = bytearray()
        async for piece in response.content.iter_any():
            if len(body := body + piece) > _MOST_BYTES:
                raise ValueError(f"{url} answered with over {_MOST_BYTES:,} bytes")
    if not isinstance(document := json.loads(body), dict):
        raise ValueError(f"{url} answered with no JSON object")
    return document


def _public_keys(listed: Json) -> list[tuple[JsonObject, jwt.PyJWK]]:
    keys = []
    for stated in listed if isinstance(listed, list) else ():
        if isinstance(stated, dict) and stated.get("kty") != "oct" and stated.get("use") in (None, "sig"):
            with suppress(jwt.PyJWTError, ValueError, TypeError, KeyError):
                keys.append((stated, jwt.PyJWK(stated)))
    if not keys:
        raise ValueError("it lists no key for signatures")
    return keys


def _person(token: str, claims: JsonObject) -> Person:
    if not math.isfinite(expires := float(claims["exp"])):
        raise ValueError("exp is not a time")
    if expires <= time.time():  # The leeway is only for `nbf`. A stream would end at once.
        raise jwt.ExpiredSignatureError
    name = email_in(claims) or claims["sub"]
    if not (name and name.isprintable() and len(name) <= _LONGEST_NAME):
        raise ValueError(f"its email or sub is not a name of up to {_LONGEST_NAME} characters")
    return Person(f"user:{name}", claims, hash_of(token))
