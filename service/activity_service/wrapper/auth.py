"""The bearer token of the wrapper's own calls: where it comes from, and when it is renewed."""

import asyncio
import base64
import math
import re
import ssl
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote_plus

import aiohttp
import jwt
import msgspec
import structlog

from activity_service.client.models import JsonObject
from activity_service.client.transport import LONGEST_HEADER
from activity_service.wrapper.tasks import pause_after

log = structlog.get_logger()

_WITHIN = 20.0
_MOST_READ = 64 * 1024
_MARGIN = 300.0
_TOKEN = re.compile(r"[!-~]+")
_OAUTH_ERROR = re.compile(r"(invalid|unauthorized|unsupported)_[a-z_]{1,20}")


class NoToken(Exception):
    """The text says why. It never quotes the source, which may have printed a secret."""


class Issued(NamedTuple):
    token: str
    life: float


@dataclass(frozen=True)
class ClientCredentials:
    token_url: str
    client_id: str
    client_secret: str = field(repr=False)
    parameters: dict[str, str]
    tls: ssl.SSLContext | bool

    async def fetch(self) -> Issued:
        """RFC 6749 has the secret in the header. Some providers take it only in the form."""
        login = base64.b64encode(f"{quote_plus(self.client_id)}:{quote_plus(self.client_secret)}".encode()).decode()
        status, told = await self._ask({}, {"Authorization": f"Basic {login}"})
        if status in (400, 401):
            status, told = await self._ask({"client_id": self.client_id, "client_secret": self.client_secret}, {})
        if status != 200:
            cause = _OAUTH_ERROR.fullmatch(str(told.get("error")))
            raise NoToken(f"the provider answered {status}" + (f" ({cause[0]})" if cause else ""))
        token, life = _token_in(told.get("access_token")), str(told.get("expires_in"))
        return Issued(token, float(life) if re.fullmatch(r"\d{1,9}(\.\d*)?", life) else _life_of(token, _MARGIN))

    async def _ask(self, form: dict[str, str], headers: dict[str, str]) -> tuple[int, JsonObject]:
        form = {"grant_type": "client_credentials", **self.parameters, **form}
        headers = headers | {"Accept": "application/json"}
        try:
            async with (
                aiohttp.ClientSession(max_line_size=LONGEST_HEADER, max_field_size=LONGEST_HEADER) as http,
                http.post(self.token_url, data=form, headers=headers, ssl=self.tls, allow_redirects=False) as reply,
            ):
                raw = await _all_of(reply.content)
        except aiohttp.ClientError as fault:
            raise NoToken(f"the provider did not answer ({type(fault).__name__})") from None
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            return reply.status, msgspec.json.decode(raw, type=dict)
        return reply.status, {}


@dataclass(frozen=True)
class TokenFile:
    path: Path

    async def fetch(self) -> Issued:
        try:
            token = _token_in(await asyncio.to_thread(self._read))
        except OSError as error:
            raise NoToken(f"its file can't be read ({error.strerror})") from None
        return Issued(token, _life_of(token, 10))

    def _read(self) -> str:
        with self.path.open(encoding="utf-8-sig", errors="replace") as file:
            return file.read(_MOST_READ)


@dataclass(frozen=True)
class TokenCommand:
    arguments: list[str] = field(repr=False)

    async def fetch(self) -> Issued:
        nothing = asyncio.subprocess.DEVNULL
        try:
            process = await asyncio.create_subprocess_exec(
                *self.arguments, stdin=nothing, stdout=asyncio.subprocess.PIPE, stderr=nothing
            )
        except OSError as error:
            raise NoToken(f"its command can't be run ({error.strerror})") from None
        try:
            assert process.stdout
            printed = await _all_of(process.stdout)
            if code := await process.wait():
                raise NoToken(f"its command exited with {code}")
        finally:
            with suppress(ProcessLookupError):
                process.kill()
        token = _token_in(printed.decode("utf-8-sig", "replace"))
        return Issued(token, _life_of(token, _MARGIN))


Source = ClientCredentials | TokenFile | TokenCommand


class Login:
    """All calls share one token and one renewal. A source that fails, or whose tokens are refused, gets more rest."""

    def __init__(self, source: Source) -> None:
        self.recent: deque[str] = deque(maxlen=4)
        """Oldest first."""
        self._source = source
        self._turn = asyncio.Lock()
        self._renew_at = self._expires = self._rests_until = -math.inf
        self._failures = self._refusals = 0
        self._fault: str | None = None

    async def token(self) -> str:
        async with self._turn:
            if time.monotonic() >= max(self._renew_at, self._rests_until if self._fault else -math.inf):
                await self._renew()
            if self._fault and time.monotonic() >= self._expires:
                raise NoToken(self._fault)
            return self.recent[-1]

    async def instead_of(self, refused: str) -> str | None:
        """Another token, if there is one."""
        async with self._turn:
            if refused == self.recent[-1] and time.monotonic() >= self._rests_until:
                await self._renew()
                self._refusals += 1
                self._rests_until = max(self._rests_until, time.monotonic() + pause_after(self._refusals - 1, 1))
            if self._fault:
                raise NoToken(self._fault)
            return None if refused == self.recent[-1] else self.recent[-1]

    def note_accepted(self) -> None:
        self._refusals = 0

    async def _renew(self) -> None:
        began = time.monotonic()
        try:
            async with asyncio.timeout(_WITHIN):
                token, life = await self._source.fetch()
        except (NoToken, TimeoutError) as error:
            fault = str(error) or f"none came within {_WITHIN:g} s"
            if fault != self._fault:
                log.warning("The wrapper got no token", cause=fault)
            self._rests_until = time.monotonic() + pause_after(min(self._failures, 4), 1)
            self._fault, self._failures = fault, self._failures + 1
            return
        if token not in list(self.recent)[-1:]:
            self.recent.append(token)
        self._renew_at, self._expires = began + max(1, life / 2, life - _MARGIN), began + life
        self._fault, self._failures = None, 0


async def _all_of(stream: asyncio.StreamReader | aiohttp.StreamReader) -> bytes:
    read = b""
    while chunk := await stream.read(_MOST_READ):
        if len(read := read + chunk) > _MOST_READ:
            raise NoToken(f"its source gave over {_MOST_READ:,} bytes")
    return read


def _token_in(text: object) -> str:
    if not (isinstance(text, str) and _TOKEN.fullmatch(text.strip())):
        raise NoToken("its source gave nothing, or something else than one token")
    return text.strip()


def _life_of(token: str, most: float) -> float:
    """Only a JWT tells when it expires."""
    with suppress(jwt.PyJWTError, KeyError, TypeError, ValueError, OverflowError):
        return min(most, float(jwt.decode(token, options={"verify_signature": False})["exp"]) - time.time())
    return most
