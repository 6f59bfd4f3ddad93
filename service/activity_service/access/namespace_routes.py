"""The routes of namespaces."""

from aiohttp import web

from activity_service.access import namespaces
from activity_service.errors import Invalid
from activity_service.jsontext import JsonObject
from activity_service.names import require_namespace
from activity_service.store.namespaced import DEFAULT
from activity_service.times import format_optional
from activity_service.web.access import ADMIN
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import Flag, Name, Time
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.plain import Versioned
from activity_service.web.replies import etag, reply

ONE = "/v1/namespaces/{name}"


class Namespace(Versioned):
    name = Name("The name in the path. It may be repeated here.")
    enabled = Flag("A disabled one refuses its calls, and holds its schedules, monitors and deliveries. Default true.")
    created = Time("When it was made. Null for `default`.", dump_only=True)


class NamespaceRoutes:
    def __init__(self, known: namespaces.Namespaces) -> None:
        self._namespaces = known

    @Endpoint("GET", "/v1/namespaces", (ADMIN,), {200: page_of(Namespace)}, parameters=PageParameters, root=True)
    async def listing(self, call: Call) -> web.Response:
        """List the namespaces, by name."""
        found = sorted([namespaces.THE_DEFAULT, *await self._namespaces.all()], key=lambda each: each.name)
        return reply(Paging(call.parameters, "namespaces").among(found, str, lambda each: each.name, _show))

    @Endpoint("GET", ONE, (ADMIN,), {200: Namespace}, root=True)
    async def read(self, call: Call) -> web.Response:
        """Read a namespace."""
        name = require_namespace(call.name("name"), "name")
        return _reply(namespaces.THE_DEFAULT if name == DEFAULT else await self._namespaces.read(name))

    @Endpoint(
        "PUT",
        ONE,
        (ADMIN,),
        {200: Namespace, 201: Namespace},
        body=Namespace,
        body_optional=True,
        headers=IF_MATCH,
        root=True,
    )
    async def put(self, call: Call) -> web.Response:
        """Make, disable or enable a namespace."""
        name, enabled = require_namespace(call.name("name"), "name"), call.body.get("enabled") is not False
        if name == DEFAULT:
            if not enabled:
                raise Invalid("enabled: default can't be disabled. Remove its keys and roles instead.")
            return _reply(namespaces.THE_DEFAULT)

        def rule(found: namespaces.Namespace | None, now: int) -> namespaces.Namespace:
            return namespaces.Namespace(name=name, enabled=enabled, created=found.created if found else now)

        namespace, made = await self._namespaces.put(name, rule, call.precondition)
        return _reply(namespace, 201 if made else 200)


def _show(namespace: namespaces.Namespace) -> JsonObject:
    created = format_optional(namespace.created)
    return {"name": namespace.name, "enabled": namespace.enabled, "created": created, "version": namespace.version}


def _reply(namespace: namespaces.Namespace, status: int = 200) -> web.Response:
    return reply(_show(namespace), status, etag(namespace.version))
