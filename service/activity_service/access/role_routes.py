"""The routes of a namespace's roles."""

from aiohttp import web

from activity_service.access import roles
from activity_service.access.key_routes import Scoped, scopes_in
from activity_service.jsontext import JsonObject
from activity_service.web.access import ADMIN
from activity_service.web.dry_runs import DryRun, Previewed, is_dry, preview
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import Name
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.replies import etag, no_content, reply

ONE = "/v1/roles/{name}"


class Role(Scoped, Previewed):
    claim = Name("A claim of the issuer's tokens, such as `groups`, or a path into one.", required=True)
    value = Name("What it must be or, if it is a list, hold.", required=True)


class RoleRoutes:
    def __init__(self, known: roles.Roles) -> None:
        self._roles = known

    @Endpoint("GET", "/v1/roles", (ADMIN,), {200: page_of(Role)}, parameters=PageParameters)
    async def listing(self, call: Call) -> web.Response:
        """List the namespace's roles, by name."""
        return reply(
            Paging(call.parameters, "roles").among(await self._roles.all(), str, lambda each: each.name, _show)
        )

    @Endpoint("GET", ONE, (ADMIN,), {200: Role})
    async def read(self, call: Call) -> web.Response:
        """Read a role."""
        return _reply(await self._roles.read(call.name("name")))

    @Endpoint("PUT", ONE, (ADMIN,), {200: Role, 201: Role}, body=Role, parameters=DryRun, headers=IF_MATCH)
    async def put(self, call: Call) -> web.Response:
        """Make or replace a role.

        Whoever comes with a token from the company's issuer has the scopes of all the roles that it matches.
        """
        sent = roles.Role(
            name=call.name("name"), claim=call.body["claim"], value=call.body["value"], scopes=scopes_in(call)
        )
        await self._roles.admit(sent.name)
        before, role = await self._roles.save(sent.name, lambda *_: sent, call.precondition, dry=is_dry(call))
        return preview(Role, before, role, _show) if is_dry(call) else _reply(role, 200 if before else 201)

    @Endpoint("DELETE", ONE, (ADMIN,), {204: None}, headers=IF_MATCH)
    async def delete(self, call: Call) -> web.Response:
        """Remove a role."""
        await self._roles.delete(call.name("name"), call.precondition)
        return no_content()


def _show(role: roles.Role) -> JsonObject:
    return {name: getattr(role, name) for name in ("name", "claim", "value", "scopes", "version")}


def _reply(role: roles.Role, status: int = 200) -> web.Response:
    return reply(_show(role), status, etag(role.version))
