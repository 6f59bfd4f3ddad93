"""Reads a wrapper's file, and refuses a mistake with its place and its fix."""

import os
import re
import shutil
import ssl
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path as File

from yarl import URL

from activity_service.wrapper.auth import ClientCredentials, Source, TokenCommand, TokenFile
from activity_service.wrapper.expressions import Mistake
from activity_service.wrapper.route_reader import ROUTE_KEYS, RouteReader
from activity_service.wrapper.routes import Configuration, Route
from activity_service.wrapper.toml_file import Table, place, read_toml

_FILE_KEYS = ("name", "upstream", "headers", "auth", "ca", "lease", "route")
_OAUTH_KEYS = ("token_url", "client_id", "client_secret", "scope", "audience")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


def load(file: File, environment: Mapping[str, str] = os.environ) -> Configuration:
    with place(str(file)):
        return _configuration(Table(read_toml(file), _FILE_KEYS, environment), file.parent)


def _configuration(file: Table, folder: File) -> Configuration:
    name = file.require("name", '"copies"')
    if not name.isprintable() or len(name.encode()) > 128 or name in (".", ".."):
        raise file.mistake("name", "it names a queue. Use up to 128 bytes of printable text.")
    upstream, headers = _upstream(file), _headers(file.table("headers"))
    if "auth" in file.values and "authorization" in map(str.lower, headers):
        raise file.mistake("auth", "it sets Authorization, and so does headers. Remove one of the two.")
    return Configuration(
        name=name,
        upstream=upstream,
        headers=headers,
        auth=_auth(file, folder) if "auth" in file.values else None,
        tls=_trusting(file, folder, others_too=False),
        lease=file.seconds("lease", 1, 3600) or 20,
        routes=_routes(file, upstream),
    )


def _upstream(file: Table) -> str:
    try:
        url = URL(file.require("upstream", '"http://127.0.0.1:5572"'))
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host or url.query_string or url.fragment:
        raise file.mistake("upstream", "it must be a URL with no query, like http://127.0.0.1:5572.")
    if url.user or url.password:
        raise file.mistake("upstream", "it may not hold a login. Put Authorization in headers.")
    return str(url).rstrip("/")


def _auth(file: Table, folder: File) -> Source:
    table = file.table("auth", (*_OAUTH_KEYS, "file", "command"))
    if len(table.values) > 1 and table.values.keys() & {"file", "command"}:
        raise file.mistake("auth", "it has several sources. Give either file, or command, or token_url and its client.")
    if "file" in table.values:
        return TokenFile(folder / table.require("file", '"/run/secrets/token"'))
    if "command" in table.values:
        table.require("command", '["gcloud", "auth", "print-access-token"]', list)
        return TokenCommand([table.expanded("command", each) for each in table.texts("command")])
    if not _is_http(url := table.require("token_url", '"https://login.example/token", or else file or command')):
        raise table.mistake("token_url", "it must be a URL with no login in it, like https://login.example/token.")
    login = table.require("client_id", '"wrapper"'), table.require("client_secret", '"${SECRET}"')
    parameters = {key: value for key in ("scope", "audience") if (value := table.get(key, str))}
    return ClientCredentials(url, *login, parameters, _trusting(file, folder, others_too=True))


def _is_http(text: str) -> bool:
    with suppress(ValueError):
        url = URL(text)
        return url.scheme in ("http", "https") and bool(url.host) and url.user is None and url.password is None
    return False


def _trusting(file: Table, folder: File, *, others_too: bool) -> ssl.SSLContext | bool:
    if not (name := file.get("ca", str)):
        return True
    try:
        context = ssl.create_default_context(cafile=folder / name)
    except ssl.SSLError:
        raise file.mistake("ca", f"{name} holds no certificate. Give a file in PEM format.") from None
    except OSError as error:
        raise file.mistake("ca", f"{name} can't be read ({error.strerror}).") from None
    if others_too:
        context.load_default_certs()
    return context


def _headers(table: Table) -> dict[str, str]:
    headers = {name: table.get(name, str) for name in table.values}
    for name, value in headers.items():
        if not (_HEADER_NAME.fullmatch(name) and value.isprintable()):
            raise table.mistake(name, "it is not a valid header. Look for a space in its name, or a line break.")
    return headers


def _routes(file: Table, upstream: str) -> dict[str, Route]:
    tables = file.values.get("route")
    if not (tables and isinstance(tables, list) and all(isinstance(each, dict) for each in tables)):
        raise file.mistake("route", "there is none. Begin each with the line [[route]].")
    routes: dict[str, Route] = {}
    for number, values in enumerate(tables, 1):
        with place(f"route {number} ({values['match']})" if "match" in values else f"route {number}"):
            for key in values.keys() & set(_FILE_KEYS):
                raise Mistake(f"{key}: it belongs to the whole file. Move it above the first [[route]].")
            route = RouteReader(Table(values, ROUTE_KEYS, file.environment), upstream).route()
            if routes.setdefault(route.match, route) is not route:
                raise Mistake("match: an earlier route has the same. Remove one of the two.")
    for route in routes.values():
        path = [each[0] for each in route.callback.pattern.segments] if route.callback else None
        for other in routes.values() if path else ():
            if other.pattern.match(other.pattern.method, path or []) is not None:
                raise Mistake(f"route {route.match}: callback.path: it hides {other.match}. Choose another path.")
    return routes


def doubts_about(configuration: Configuration) -> Iterator[str]:
    """What is allowed, and probably not meant."""
    if isinstance(auth := configuration.auth, TokenCommand) and not shutil.which(auth.arguments[0]):
        yield f"auth.command: there is no program {auth.arguments[0]} here."
    for route in configuration.routes.values():
        locked = {part.strip().removeprefix("data.") for part in (route.exclusive or "").split(",")}
        for path, each in route.data.items() if route.pattern.ignores_case else ():
            if ".".join(path) in locked and each.reads("call", "path") and "lower(" not in each.text:
                yield f"{route.match}: {each.key}: DB1 and db1 would be two entities. Write lower({each.text})."
