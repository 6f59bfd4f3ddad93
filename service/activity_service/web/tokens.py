"""User tokens: JWTs with which a browser acts as one user, within what it was granted."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import jwt

from activity_service.errors import Problem, Unauthorized
from activity_service.jsontext import JsonObject
from activity_service.names import require_name

TOKEN_EXPIRED = "token_expired"
_ALGORITHMS = ("HS256", "HS384", "HS512")


@dataclass(frozen=True, slots=True)
class Token:
    user: str
    expires: float
    """In seconds since 1970."""
    topics: tuple[str, ...] = ()
    settable: tuple[str, ...] = ()

    def may_read(self, topic: str) -> bool:
        return topic == f"feed:user:{self.user}" or _matches(topic, self.topics)

    def may_set(self, name: str) -> bool:
        return _matches(f"value:{name}", self.settable)


def _matches(topic: str, patterns: Sequence[str]) -> bool:
    """Only `*` is special."""
    return any(fnmatchcase(topic, re.sub(r"[\[?]", r"[\g<0>]", pattern)) for pattern in patterns)


def looks_like_a_token(text: str) -> bool:
    return text.startswith("ey") and text.count(".") == 2


def read_token(text: str, secret: str) -> Token:
    try:
        # A token is used the moment it is made, so `iat` would refuse it wherever the issuer's clock runs ahead.
        claims = jwt.decode(text, secret, _ALGORITHMS, {"require": ["exp", "sub"], "verify_iat": False})
        expires = float(claims["exp"])
        if not math.isfinite(expires):
            raise ValueError("exp is not a time")
        return Token(require_name(claims["sub"], "sub"), expires, _patterns(claims, "topics"), _patterns(claims, "set"))
    except jwt.ExpiredSignatureError:
        raise Unauthorized("Authorization: the token has expired. Get a new one.", code="token_expired") from None
    except (jwt.InvalidTokenError, Problem, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise Unauthorized(
            f"Authorization: the token is not valid ({str(error).rstrip('.')}). "
            "Sign sub and exp with ACTIVITY_TOKEN_SECRET, by HS256.",
            code="invalid_token",
        ) from None


def _patterns(claims: JsonObject, name: str) -> tuple[str, ...]:
    patterns = claims.get(name) or []
    patterns = [patterns] if isinstance(patterns, str) else patterns
    if not isinstance(patterns, list) or not all(isinstance(pattern, str) for pattern in patterns):
        raise ValueError(f"{name} must be a list of strings")
    return tuple(unicodedata.normalize("NFC", pattern) for pattern in patterns)
