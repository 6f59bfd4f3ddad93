"""The tracker's routes."""

from collections.abc import Container
from functools import partial

from aiohttp import web

from activity_service.errors import Forbidden
from activity_service.jsontext import JsonObject
from activity_service.times import CursorTime
from activity_service.tracking import steering
from activity_service.tracking.api import shapes
from activity_service.tracking.api.shapes import Request, RequestList
from activity_service.tracking.api.views import show_to
from activity_service.tracking.attempts import attempts_of
from activity_service.tracking.ids import require_uuid
from activity_service.tracking.index.declared import RELATED
from activity_service.tracking.index.definitions import is_reserved
from activity_service.tracking.index.keys import keys_of
from activity_service.tracking.record import Record
from activity_service.tracking.search.finder import Finder
from activity_service.tracking.search.grants import as_granted, hiding_indices, may_query, may_read_request
from activity_service.tracking.search.plan import Position
from activity_service.tracking.search.query import Query, equal_to, parse_query
from activity_service.tracking.tracker import Tracker
from activity_service.tracking.waiting import Waiter
from activity_service.web.access import ADMIN, READ, WORK, WRITE
from activity_service.web.conditions import Outdated, unless_known
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint, parse_parameters
from activity_service.web.paging import PAGE_BYTES, PageParameters, Paging, page_of
from activity_service.web.replies import etag, no_content, reply
from activity_service.web.tokens import Token

ALL, ONE = "/v1/requests", "/v1/requests/{uuid}"
OPERATIONS = "/v1/operations"
TRACE = {"traceparent": "A W3C trace, which is kept as `trace`.", "tracestate": "It is kept with `traceparent`."}
LEASE_TOKEN = {"Lease-Token": "The token from the claim, if a worker holds the request."}


def reads_request(token: Token, call: Call) -> bool:
    return may_read_request(token, uuid_in(call))


def _narrows_a_grant(token: Token, call: Call) -> bool:
    return may_query(token, query_in(call))


class TrackingRoutes:
    def __init__(self, tracker: Tracker, finder: Finder, waiter: Waiter) -> None:
        self._tracker = tracker
        self._finder = finder
        self._waiter = waiter

    @Endpoint(
        "POST",
        ALL,
        (WRITE,),
        {201: Request, 200: Request},
        body=Request,
        parameters=shapes.CreateParameters,
        headers=TRACE,
    )
    async def create(self, call: Call) -> web.Response:
        """Track a request.

        The same POST again is 200, with the record as it now stands. Other content under that uuid is 409
        `uuid_in_use`, and an entity that is taken is 409 `entity_busy`.
        """
        steering.check_post(call.caller, call.body)
        choice = call.parameters.get("on_conflict")
        record, made = await self._tracker.create(call.body, replace_holder=choice == "replace", wait=choice == "wait")
        if not made:
            unless_known(call.request).check(record.version)
        return reply_to_post(call, record, made)

    @Endpoint(
        "GET",
        ALL,
        (READ,),
        {200: RequestList},
        parameters=shapes.QueryParameters,
        free_parameters=True,
        token=_narrows_a_grant,
    )
    async def find(self, call: Call) -> web.Response:
        """Find requests by an index.

        Name the leading parts of an index as parameters, as in `?entity.type=SqlServer&in_flight=true`. A repeated
        parameter means any of its values. `PROPERTY[gte]`, `[gt]`, `[lte]` and `[lt]` bound the last part named.
        `outcome`, `queue` and `task_id` need no index. `,members=false` leaves out the members of groups.
        """
        return reply(await list_requests(self._finder, as_granted(query_in(call), call.caller.token), call))

    @Endpoint("GET", ONE, (READ,), {200: Request}, parameters=shapes.ReadParameters, token=reads_request)
    async def read(self, call: Call) -> web.Response:
        """Read a request.

        With `wait`, the reply comes as soon as the request is complete, or else shows it as it stands by then.
        """
        if not call.parameters.get("wait"):
            return reply_with(call, await self._tracker.read(uuid_in(call)))
        wait = self._waiter.until_its_turn if call.parameters.get("until") == "turn" else self._waiter.until_complete
        with call.holding(call.parameters["wait"]) as ending:
            return reply_with(call, await wait(uuid_in(call), ending))

    @Endpoint("PUT", ONE, (WRITE, WORK), {200: Request}, body=Request, headers=IF_MATCH | LEASE_TOKEN)
    @Endpoint("PATCH", ONE, (WRITE, WORK), {200: Request}, body=Request, headers=IF_MATCH | LEASE_TOKEN)
    async def update(self, call: Call) -> web.Response:
        """Update a request.

        Fields that are not sent stay, and `data` is merged. A state that goes back is 409 `state_regression`, and a
        change to a complete request is 409 `already_complete`. A `work` key must send `Lease-Token`: that renews the
        lease, and a stale one is 409 `lease_lost`. Unless the key is `admin`, a change of `method`, `url`, `headers` or
        `body` erases the secrets that a trigger gave the request.
        """
        token, work_key = lease_token(call), WRITE not in call.caller.scopes
        if work_key and token is None:
            raise Forbidden(
                "Lease-Token: a work key reports only on what it holds. Send the claim's token.",
                code="insufficient_scope",
            )
        admin, steers = ADMIN in call.caller.scopes, steering.may_steer(call.caller)
        record, warnings = await self._tracker.edit(
            uuid_in(call), call.body, call.precondition, token, work_key=work_key, admin=admin, steers=steers
        )
        shown = show_to(call, record)
        return reply(shown | {"warnings": [*shown["warnings"], *warnings]}, headers=etag(record.version))

    @Endpoint("DELETE", ONE, (WRITE,), {204: None}, headers=IF_MATCH)
    async def delete(self, call: Call) -> web.Response:
        """Remove a request, with its keys and its history."""
        await self._tracker.delete(uuid_in(call), call.precondition)
        return no_content()

    @Endpoint("GET", f"{ONE}/keys", (READ,), {200: page_of(shapes.Key)}, parameters=PageParameters)
    async def keys(self, call: Call) -> web.Response:
        """List the keys by which a request is found."""
        record = await self._tracker.read(uuid_in(call))
        keys = enumerate(key for key in keys_of(record, shards=1) if not is_reserved(key.key_name))
        paging = Paging(call.parameters, ["keys", record.uuid])
        async with self._tracker.room_for_keys(record):
            return reply(paging.among(list(keys), int, lambda each: each[0], lambda each: shapes.show_key(each[1])))

    @Endpoint("GET", f"{ONE}/history", (READ,), {200: page_of(shapes.Version)}, parameters=PageParameters)
    async def history(self, call: Call) -> web.Response:
        """List a request's state changes, its latest 50 changes of message and its latest 50 versions, oldest first."""
        record = await self._tracker.read(uuid_in(call))
        paging = Paging(call.parameters, ["history", record.uuid])
        show_moment = partial(shapes.show_moment, upgraded=call.upgraded)
        return reply(paging.among(record.history, int, lambda moment: moment.version, show_moment))

    @Endpoint("GET", f"{ONE}/attempts", (READ,), {200: page_of(shapes.Attempt)}, parameters=PageParameters)
    async def attempts(self, call: Call) -> web.Response:
        """List the latest 20 attempts at queued work, oldest first."""
        record = await self._tracker.read(uuid_in(call))
        paging, attempts = Paging(call.parameters, ["attempts", record.uuid]), attempts_of(record, call.clock())
        return reply(paging.among(attempts, int, lambda attempt: attempt.number, shapes.show_attempt))

    @Endpoint("GET", f"{ONE}/line", (READ,), {200: shapes.Line}, parameters=PageParameters)
    async def line(self, call: Call) -> web.Response:
        """List the holders of the entity or the slots that a request needs, and then those who wait, in order."""
        record = await self._tracker.read(uuid_in(call))
        paging = Paging(call.parameters, ["line", record.indexing.entity])
        after = paging.after(tuple[CursorTime, CursorTime, str])
        found = await self._tracker.line_of(record, after, paging.limit, PAGE_BYTES)
        return reply(paging.first(found, lambda each: each[0], lambda each: show_to(call, each[1])))

    @Endpoint("GET", f"{ONE}/related", (READ,), {200: RequestList}, parameters=PageParameters)
    async def related(self, call: Call) -> web.Response:
        """List its retry, and the requests that have a foreign key whose value is this uuid, newest first."""
        record = await self._tracker.read(uuid_in(call))
        return reply(await list_requests(self._finder, equal_to(RELATED, record.uuid), call))

    @Endpoint("GET", "/v1/indices", (READ,), {200: page_of(None)}, parameters=PageParameters)
    async def indices(self, call: Call) -> web.Response:
        """List the names of the indices in use."""
        return reply(Paging(call.parameters, "indices").names(await self._tracker.catalog.names()))


def uuid_in(call: Call) -> str:
    return require_uuid(call.path("uuid"))


def lease_token(call: Call) -> str | None:
    return call.request.headers.get("Lease-Token")


def query_in(call: Call, options: Container[str] = ()) -> Query:
    pairs = parse_parameters(call.request.rel_url.raw_query_string)
    return parse_query(pair for pair in pairs if pair[0] not in ("limit", "cursor") and pair[0] not in options)


def reply_with(call: Call, record: Record) -> web.Response:
    shown = show_to(call, record)
    lapsed = record.work and record.work.lease and record.in_flight and not record.work.is_leased(call.clock())
    return reply(shown, headers=etag(record.version), kind=Outdated if lapsed else web.Response)


def reply_to_post(call: Call, record: Record, made: bool) -> web.Response:
    return reply(show_to(call, record), 201 if made else 200, locations(call, record) | etag(record.version))


def locations(call: Call, record: Record) -> dict[str, str]:
    base = call.url("")
    return {"Location": f"{base}{ALL}/{record.uuid}", "Operation-Location": f"{base}{OPERATIONS}/{record.uuid}"}


async def list_requests(finder: Finder, query: Query, call: Call) -> JsonObject:
    token = call.caller.token
    paging = Paging(call.parameters, query.described(), token.cursor_key if token else None)
    with hiding_indices(token):
        page = await finder.page(query, paging.limit, paging.after(Position))
    indices = [each.name for each in page.plan.definitions if not is_reserved(each.name)]
    warnings = page.plan.warnings
    if token and query.conditions and indices:
        # A token learns only of the indices that its own results declare.
        declared = {name for record in page.records for name in record.indexing.definitions if token.sees("data")}
        indices, warnings = [name for name in indices if name in declared], ()
    return paging.page([show_to(call, record) for record in page.records], page.next) | {
        "indices": indices,
        "warnings": (*warnings, *page.warnings),
    }
