"""The routes about callers: who this one is, a token for a user, and who did what."""

import time
from collections.abc import Sequence

from aiohttp import web
from marshmallow import fields
from msgspec.structs import asdict

from activity_service.access.guard import Guard
from activity_service.access.signing import Signing
from activity_service.errors import Invalid, OverLimit, quoted
from activity_service.journal import audit
from activity_service.jsontext import JsonObject
from activity_service.runtime import Runtime
from activity_service.settings import SCOPES
from activity_service.store import Row
from activity_service.times import SECOND, CursorTime, format_time
from activity_service.tracking.api.shapes import Request
from activity_service.tracking.api.views import AUTHORS
from activity_service.web.access import ADMIN, WRITE
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Name, Shape, Text, Time, Whole, many
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.replies import reply
from activity_service.web.tokens import MAX_FIELDS

_DEFAULT_TTL, _LONGEST_TTL = 3600, 86400
_DEFAULT_FIELDS = ("state", "status", "progress", "display_message", "outcome", "result", "error.code")
_SHOWABLE = frozenset((*Request().dump_fields, "log")).difference(AUTHORS)
_NO_STORE = {"Cache-Control": "no-store"}
_LONGEST_TOKEN = 8000  # What a header holds.


class Me(Shape):
    name = Text("As in `created_by`. Null on a service without keys.")
    scopes = many(fields.String(), "In the URL's namespace.", required=True)
    namespaces = many(fields.String(), "Those in which the caller has a scope.", required=True)
    trace_url = Text("The setting `--trace-url`, if it is set.")


class TokenTerms(Shape):
    sub = Name("The user whom it acts as.", required=True)
    topics = many(Text("A topic, in which * stands for any text.", required=True), "What it may read.")
    settable = many(Text("As `value:NAME`.", required=True), "The values that it may set.", data_key="set")
    visible = many(
        Name("A path.", required=True),
        f"What it sees of a request. Default {', '.join(_DEFAULT_FIELDS)}.",
        data_key="fields",
    )
    ttl = Whole(f"Seconds until it expires. Default {_DEFAULT_TTL:,}.", 1, _LONGEST_TTL)


class UserToken(Shape):
    token = Text("Send it as a bearer.", required=True)
    expires = Time("When it stops working.", required=True)


class AuditEntry(Shape):
    time = Time("When it was done.", required=True)
    by = Text("Who did it. Null on a service without keys.")
    action = Text("What was done, such as `key.create` or `request.cancel`.", required=True)
    subject = Text("The name or the uuid of what it was done to.", required=True)
    peer = Text("The address that the call came from.")


class CallerRoutes:
    def __init__(self, runtime: Runtime, guard: Guard, signing: Signing) -> None:
        self._runtime = runtime
        self._guard = guard
        self._signing = signing

    @Endpoint("GET", "/v1/me", SCOPES, {200: Me}, needs_role=False)
    async def me(self, call: Call) -> web.Response:
        """Who is calling, and what may they do?"""
        scopes = [scope for scope in SCOPES if scope in call.caller.scopes]
        namespaces = await self._guard.namespaces_of(call.caller, call.namespace)
        link = {"trace_url": url} if (url := self._runtime.settings.trace_url) and scopes else {}
        return reply({"name": call.caller.name, "scopes": scopes, "namespaces": namespaces, **link}, headers=_NO_STORE)

    @Endpoint("POST", "/v1/tokens", (WRITE,), {201: UserToken}, body=TokenTerms)
    async def token(self, call: Call) -> web.Response:
        """Make a user token for this namespace."""
        sent, expires = call.body, int(time.time()) + (call.body.get("ttl") or _DEFAULT_TTL)
        grants = {"topics": sent.get("topics") or [], "set": sent.get("settable") or []}
        token = await self._signing.sign({"sub": sent["sub"], "exp": expires, **grants, "fields": _fields_in(sent)})
        if len(token) > _LONGEST_TOKEN:
            raise OverLimit(f"topics: the token would be over {_LONGEST_TOKEN:,} characters. Grant a query, or use *.")
        return reply({"token": token, "expires": format_time(expires * SECOND)}, 201, _NO_STORE)

    @Endpoint("GET", "/v1/audit", (ADMIN,), {200: page_of(AuditEntry)}, parameters=PageParameters)
    async def trail(self, call: Call) -> web.Response:
        """List who changed the namespace's settings, and who stepped into its work: newest first, for 90 days."""
        paging = Paging(call.parameters, "audit")
        rows = await audit.page(self._runtime, paging.after(tuple[CursorTime, str]), paging.limit + 1)
        return reply(paging.first(rows, lambda row: (row["recency"], row["id"]), _show_entry))


def _fields_in(sent: JsonObject) -> Sequence[str]:
    paths: Sequence[str] = _DEFAULT_FIELDS if sent.get("visible") is None else sent["visible"]
    if len(paths) > MAX_FIELDS:
        raise OverLimit(f"fields: a token may have {MAX_FIELDS}. Name a field that holds several, such as data.")
    if unknown := [path for path in paths if path.partition(".")[0] not in _SHOWABLE]:
        raise Invalid(
            f"fields: {quoted(unknown[0])} is no field that a token can see. For a property, write data.NAME."
        )
    return paths


def _show_entry(row: Row) -> JsonObject:
    return {"time": format_time(-row["recency"]), **asdict(audit.read_action(row["document"]))}
