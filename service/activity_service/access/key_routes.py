"""The routes of a namespace's keys."""

from aiohttp import web

from activity_service.access.keys import Key, Keys
from activity_service.errors import Invalid
from activity_service.jsontext import JsonObject
from activity_service.settings import MAX_TTL, SCOPES
from activity_service.times import format_optional, format_time, micros
from activity_service.web.access import ADMIN
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import Flag, Name, Number, Shape, Text, Time, many
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.plain import Versioned
from activity_service.web.replies import etag, no_content, reply

ONE = "/v1/keys/{name}"

_DEFAULT_OVERLAP = 3600


class Scoped(Versioned):
    name = Name("The name in the path. It may be repeated here.")
    scopes = many(Text("A scope.", among=SCOPES, required=True), "What it allows.", required=True)


class ApiKey(Scoped):
    expires = Time("When it stops working.")
    enabled = Flag("A disabled key is refused. Default true.")
    secret = Text("Shown once: when the key is made, or rotated.", dump_only=True)
    created = Time("When it was made.", dump_only=True)
    created_by = Text("Who made it.", dump_only=True)
    last_used = Time("The start of the last hour in which it was used.", dump_only=True)


class Rotation(Shape):
    overlap = Number(f"Seconds for which the old secret still works. Default {_DEFAULT_OVERLAP:,}.", 0, MAX_TTL)


class KeyRoutes:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys

    @Endpoint("GET", "/v1/keys", (ADMIN,), {200: page_of(ApiKey)}, parameters=PageParameters)
    async def keys(self, call: Call) -> web.Response:
        """List the namespace's keys, by name."""
        return reply(Paging(call.parameters, "keys").among(await self._keys.all(), str, lambda key: key.name, _show))

    @Endpoint("GET", ONE, (ADMIN,), {200: ApiKey})
    async def read(self, call: Call) -> web.Response:
        """Read a key, without its secret."""
        return _reply(await self._keys.read(call.name("name")))

    @Endpoint("PUT", ONE, (ADMIN,), {200: ApiKey, 201: ApiKey}, body=ApiKey, headers=IF_MATCH)
    async def put(self, call: Call) -> web.Response:
        """Make or change a key.

        A new key works at once. What a change takes away is gone from every instance within 10 seconds.
        """
        enabled, until = call.body.get("enabled") is not False, call.body.get("expires")
        sent = Key(name=call.name("name"), scopes=scopes_in(call), enabled=enabled, until=until)
        key, secret = await self._keys.issue(sent, call.precondition)
        return _reply(key, secret, 201 if secret else 200)

    @Endpoint("DELETE", ONE, (ADMIN,), {204: None}, headers=IF_MATCH)
    async def delete(self, call: Call) -> web.Response:
        """Remove a key. Within 10 seconds it is refused everywhere, and its streams and waits end."""
        await self._keys.delete(call.name("name"), call.precondition)
        return no_content()

    @Endpoint("POST", f"{ONE}/rotate", (ADMIN,), {200: ApiKey}, body=Rotation, body_optional=True)
    async def rotate(self, call: Call) -> web.Response:
        """Give a key a new `secret`."""
        overlap = _DEFAULT_OVERLAP if call.body.get("overlap") is None else call.body["overlap"]
        return _reply(*await self._keys.rotate(call.name("name"), micros(overlap)))


def scopes_in(call: Call) -> tuple[str, ...]:
    if not call.body["scopes"]:
        raise Invalid(f"scopes: the list is empty. Name some of {', '.join(SCOPES)}.")
    return tuple(dict.fromkeys(call.body["scopes"]))


def _show(key: Key) -> JsonObject:
    return {
        "name": key.name,
        "scopes": key.scopes,
        "expires": format_optional(key.until),
        "enabled": key.enabled,
        "created": format_time(key.created),
        "created_by": key.created_by,
        "last_used": format_optional(key.last_used),
        "version": key.version,
    }


def _reply(key: Key, secret: str | None = None, status: int = 200) -> web.Response:
    shown = _show(key) | ({"secret": secret} if secret else {})
    return reply(shown, status, etag(key.version) | {"Cache-Control": "no-store"})
