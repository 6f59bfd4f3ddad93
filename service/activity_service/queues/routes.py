"""The workers' routes."""

from aiohttp import web

from activity_service.errors import Invalid, OverLimit
from activity_service.jsontext import Json, JsonObject, encode
from activity_service.queues.claims import Claim, Claims
from activity_service.times import micros
from activity_service.tracking.api.routes import LEASE_TOKEN, ONE, lease_token, reply_with, uuid_in
from activity_service.tracking.api.shapes import MAX_MESSAGE_BYTES, MAX_WAIT, Failure, Request
from activity_service.tracking.api.views import show_to
from activity_service.tracking.index.catalog import Catalog
from activity_service.tracking.notes import without_details
from activity_service.web.access import READ, WORK, WRITE
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Label, Number, Object, Part, Shape, Whole
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.replies import reply

_DEFAULT_LEASE = 30
_LONGEST = 30 * 86400


class ClaimTerms(Shape):
    lease = Number(
        f"Seconds for which the claim, and then each report, holds it. Default {_DEFAULT_LEASE}.", 0.1, 86400
    )
    wait = Number("Seconds to wait if there is no work. Default 0.", 0, MAX_WAIT)
    limit = Whole("How many jobs at most. Default 1.", 1, 100)
    worker = Label("Who claims, such as a host and a process. It is shown with the attempt.", most=256)


class Claimed(Request):
    secrets = Object("Shown here and nowhere else.")
    lease = Object("Its `token`, for `Lease-Token`, and when it `expires`.", texts=("token", "expires"), dump_only=True)


class Reason(Part):
    """A failure, or just its message."""

    def _deserialize(self, value: Json, *arguments: Json, **options: Json) -> Json:
        return super()._deserialize({"message": value} if isinstance(value, str) else value, *arguments, **options)


class ReleaseTerms(Shape):
    delay = Number("Seconds until it can be claimed again. Default 0.", 0, _LONGEST)
    error = Reason(Failure, "Why this attempt failed. It is kept as `last_error`.")


class QueueRoutes:
    def __init__(self, claims: Claims, catalog: Catalog) -> None:
        self._claims = claims
        self._catalog = catalog

    @Endpoint("GET", "/v1/queues", (READ,), {200: page_of(None)}, parameters=PageParameters)
    async def queues(self, call: Call) -> web.Response:
        """List the names of the queues that are in use, paused or limited."""
        paging = Paging(call.parameters, "queues")
        used = await self._catalog.queues(paging.after(str), paging.limit + 1)
        held = *await self._claims.pauses.names(), *await self._claims.limits.names()
        return reply(paging.names(sorted({*used, *held})))

    @Endpoint("POST", "/v1/queues/{queue}/claim", (WORK,), {200: page_of(Claimed)}, body=ClaimTerms, body_optional=True)
    async def claim(self, call: Call) -> web.Response:
        """Claim work, oldest first.

        Each item has its `secrets`, and its lease's `token`, which the worker sends as `Lease-Token` with each report.
        """
        terms = call.name("queue"), micros(call.body.get("lease") or _DEFAULT_LEASE), call.body.get("limit") or 1
        claims = await self._claims.claim(*terms, call.body.get("worker"))
        if not claims and call.body.get("wait"):
            with call.holding(call.body["wait"]) as ending:
                claims = await self._claims.claim_or_wait(*terms, ending, call.body.get("worker"))
        page = {"items": [show_claim(claim, show_to(call, claim.record)) for claim in claims], "next_cursor": None}
        return reply(page, headers={"Cache-Control": "no-store"})

    @Endpoint(
        "POST",
        f"{ONE}/release",
        (WORK, WRITE),
        {200: Request},
        body=ReleaseTerms,
        body_optional=True,
        headers=LEASE_TOKEN,
    )
    async def release(self, call: Call) -> web.Response:
        """Hand work back for another try.

        If this was its last attempt, it fails with `attempts_exhausted`. A repeat is 409 `lease_lost`, whose
        `released` has the claim's `updated` if the first call was taken.
        """
        if (token := lease_token(call)) is None:
            raise Invalid("Lease-Token: only the worker that holds a request can release it. Send the claim's token.")
        error = call.body.get("error")
        if error and len(encode(without_details(error))) > MAX_MESSAGE_BYTES:
            raise OverLimit(f"error: it is over the limit of {MAX_MESSAGE_BYTES:,} bytes. Put the rest in details.")
        record = await self._claims.release(uuid_in(call), token, micros(call.body.get("delay") or 0), error)
        return reply_with(call, record)


def show_claim(claim: Claim, shown: JsonObject) -> JsonObject:
    work = claim.record.work
    return shown | {"secrets": work and work.secrets, "lease": {"token": claim.token, **(shown["lease"] or {})}}
