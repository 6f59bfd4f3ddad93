"""User tokens: JWTs with which a browser acts as one user, within what it was granted."""

import hmac
import json
import math
import os
import time
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby

import jwt

from activity_service.errors import Problem, Unauthorized
from activity_service.jsontext import JsonObject
from activity_service.names import require_name

TOKEN_EXPIRED = "token_expired"
MAX_TOKEN_LENGTH = 65_536
MAX_FIELDS = 64
_MOST_MARKS = 256  # More than any name can hold.
ALGORITHMS = ("HS256", "HS384", "HS512")


@dataclass(frozen=True, slots=True)
class Token:
    user: str
    expires: float
    """In seconds since 1970."""
    topics: tuple[str, ...] = ()
    settable: tuple[str, ...] = ()
    fields: tuple[str, ...] | None = None
    """The only fields of a request that it sees, as paths. With None it sees all but who did what."""
    cursor_key: bytes | None = field(default=None, repr=False)
    """A cursor holds indexed values, so those for a token with `fields` are encrypted."""

    def sees(self, path: str) -> bool:
        return self.fields is None or any(f"{path}.".startswith(f"{each}.") for each in self.fields)

    def may_read(self, topic: str) -> bool:
        return topic == f"feed:user:{self.user}" or _matches(topic, self.topics)

    def may_set(self, name: str) -> bool:
        return _matches(f"value:{name}", self.settable)


def _matches(topic: str, patterns: Sequence[str]) -> bool:
    return any(_fits(topic, pattern) for pattern in patterns)


def _fits(topic: str, pattern: str) -> bool:
    """Only `*` is special. Taking each piece at its first place is never wrong, so one pass decides."""
    if "*" not in pattern:
        return topic == pattern
    first, *middle, last = pattern.split("*")
    position, end = len(first), len(topic) - len(last)
    if position > end or not (topic.startswith(first) and topic.endswith(last)):
        return False
    for piece in middle:
        if (found := topic.find(piece, position, end)) < 0:
            return False
        position = found + len(piece)
    return True


def looks_like_a_token(text: str) -> bool:
    return text.startswith("ey") and text.count(".") == 2


def header_of(text: str) -> JsonObject:
    """Nothing in it is verified. It is empty if it can't be read."""
    with suppress(ValueError, RecursionError):
        header = json.loads(jwt.utils.base64url_decode(text[:MAX_TOKEN_LENGTH].partition(".")[0]))
        if isinstance(header, dict):
            return header
    return {}


def read_token(text: str, secret: str, audience: str = "", leeway: float = 0) -> Token:
    """`leeway` is for `nbf`, in seconds. There is none for `exp`, at which the token's streams end."""
    try:
        if len(text) > MAX_TOKEN_LENGTH:
            raise ValueError(f"it is over {MAX_TOKEN_LENGTH:,} characters")
        # A token is used the moment it is made, so `iat` would refuse it wherever the issuer's clock runs ahead.
        claims = jwt.decode(
            text,
            secret,
            ALGORITHMS,
            {"require": ["exp", "sub"], "verify_iat": False},
            audience=audience or None,
            leeway=leeway,
        )
        expires = float(claims["exp"])
        if not math.isfinite(expires):
            raise ValueError("exp is not a time")
        if expires <= time.time():
            raise jwt.ExpiredSignatureError
        user = require_name(_normalized(claims["sub"], "sub"), "sub")
        token = Token(user, expires, _patterns(claims, "topics"), _patterns(claims, "set"))
        if claims.get("fields") is None:
            return token
        if len(fields := _patterns(claims, "fields")) > MAX_FIELDS:
            raise ValueError(f"fields has over {MAX_FIELDS} paths")
        return replace(token, fields=fields, cursor_key=hmac.digest(os.fsencode(secret), b"cursor", "sha256"))
    except jwt.ExpiredSignatureError:
        raise Unauthorized("Authorization: the token has expired. Get a new one.", code="token_expired") from None
    except jwt.InvalidAudienceError:
        raise invalid_token("its aud is not this service's", "Make it agree with ACTIVITY_TOKEN_AUDIENCE.") from None
    except (jwt.InvalidTokenError, Problem, ValueError, TypeError, OverflowError, RecursionError) as error:
        claimed = "sub, aud and exp" if audience else "sub and exp"
        raise invalid_token(str(error).rstrip("."), f"Sign {claimed} with ACTIVITY_TOKEN_SECRET, by HS256.") from None


def invalid_token(cause: str, fix: str) -> Unauthorized:
    return Unauthorized(f"Authorization: the token is not valid ({cause}). {fix}", code="invalid_token")


def _patterns(claims: JsonObject, name: str) -> tuple[str, ...]:
    patterns = claims.get(name) or []
    patterns = [patterns] if isinstance(patterns, str) else patterns
    if not isinstance(patterns, list) or not all(isinstance(pattern, str) for pattern in patterns):
        raise ValueError(f"{name} must be a list of strings")
    return tuple(_normalized(pattern, name) for pattern in patterns)


def _normalized(text: str, claim: str) -> str:
    """Putting a run of combining marks in order takes the square of its length, so a long run is refused first."""
    if str.isascii(text):
        return text
    runs = groupby(text, lambda character: unicodedata.category(character).startswith("M"))
    if any(marks and len(list(run)) > _MOST_MARKS for marks, run in runs):
        raise ValueError(f"{claim} has over {_MOST_MARKS} combining marks in a row")
    return unicodedata.normalize("NFC", text)
