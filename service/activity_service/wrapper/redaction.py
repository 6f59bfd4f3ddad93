"""Keeps credentials out of the record. It goes by names, and errs toward hiding."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import reduce
from typing import TypeVar
from urllib.parse import quote, unquote

from activity_service.client.models import Json

T = TypeVar("T")

REDACTED = "REDACTED"
_SHORTEST_TOKEN = 8  # A shorter one could be a part of any text.

_NAMES = ("auth", "code", "hmac", "jwt", "key", "pass", "pwd", "session", "sig")
_ENDINGS = (
    *("authorization", "cookie", "token", "secret", "password", "passwd", "signature", "credential", "credentials"),
    *("assertion", "sessionid", "apikey", "accesskey", "accountkey", "authkey", "functionskey", "privatekey"),
    *("secretkey", "subscriptionkey"),
)
_LOGIN = re.compile(r"(?<=://)[^/?#@\s]++(?=@)")
_PARAMETER = re.compile(r'(?<=[?&;#])([^?&;#=\s]++)=([^&\s"]*+)')
# As in rclone's `:sftp,host=a,pass=b:path`. A value may be in quotes, and a message may have escaped those.
_OPTION = re.compile(r"""(?<=,)([\w-]++)=((?:'[^']*+'|\\?"[^"]*+")++|[^,:]*+)""")
_SECRET_OPTION = re.compile(r"pass|key|secret|token|credentials|cookie|sas_url|headers|grant", re.IGNORECASE)


class Masking:
    """Hides the wrapper's own tokens, by their values, wherever a caller or the API quotes them."""

    def __init__(self, *tokens: Collection[str]) -> None:
        """The collections may change."""
        self._tokens = tokens

    def of(self, value: T) -> T:
        tokens = (token for each in self._tokens for token in each if len(token) >= _SHORTEST_TOKEN)
        hidden = {spelled: REDACTED for token in tokens for spelled in (token, quote(token, safe=""))}
        masked: T = _replaced(value, hidden)
        return masked


def is_credential(name: str) -> bool:
    folded = name.lower().removeprefix("x-").replace("_", "").replace("-", "")
    return folded in _NAMES or folded.endswith(_ENDINGS)


def redact(text: str) -> str:
    """Without the credentials of any URL or connection string in it."""
    text = _PARAMETER.sub(lambda found: _hidden(found) if _is_secret(found) else found[0], text)
    return _without_logins(text)


def without_credentials(value: Json) -> Json:
    if isinstance(value, dict):
        return {name: without_credentials(each) for name, each in value.items() if not is_credential(name)}
    return [without_credentials(each) for each in value] if isinstance(value, list) else value


def public_part(task: Json) -> Json:
    return _with_texts(without_credentials(task), redact)


def without_keys_of(task: Json, value: Json) -> Json:
    """A poll's reply may quote the poll's URL. Other signed links stay, since they may be the task's result."""
    return _replaced(value, {found[0]: _hidden(found) for found in _parameters_in(task) if _is_secret(found)})


def _replaced(value: Json, texts: dict[str, str]) -> Json:
    if not texts:
        return value
    return _with_texts(value, lambda text: reduce(lambda done, pair: done.replace(*pair), texts.items(), text))


def _without_logins(text: str) -> str:
    text = _OPTION.sub(lambda found: _hidden(found) if _SECRET_OPTION.search(found[1]) else found[0], text)
    return _LOGIN.sub(REDACTED, text)


def _is_secret(parameter: re.Match[str]) -> bool:
    """By its name, or because its value is itself a URL or a connection string with a credential."""
    value = unquote(parameter[2])
    names = (unquote(parameter[1]), *(piece.partition("=")[0] for piece in re.split("[?&;]", value)[1:]))
    return any(map(is_credential, names)) or _without_logins(value) != value


def _hidden(found: re.Match[str]) -> str:
    return f"{found[1]}={REDACTED}"


def _parameters_in(value: Json) -> Iterator[re.Match[str]]:
    if isinstance(value, str):
        yield from _PARAMETER.finditer(value)
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _parameters_in(each)


def _with_texts(value: Json, change: Callable[[str], str]) -> Json:
    if isinstance(value, dict):
        return {name: _with_texts(each, change) for name, each in value.items()}
    if isinstance(value, list):
        return [_with_texts(each, change) for each in value]
    return change(value) if isinstance(value, str) else value
