"""The routes of webhooks and their deliveries."""

import base64

from aiohttp import web
from msgspec.structs import replace
from yarl import URL

from activity_service.errors import Invalid, NotFound, quoted
from activity_service.journal.checkpoints import gaps
from activity_service.jsontext import JsonObject
from activity_service.notifications import deliveries, messages, webhooks
from activity_service.notifications.events import TYPES, query_in
from activity_service.notifications.feature import Notifications
from activity_service.runtime import Runtime
from activity_service.statistics.routes import Span
from activity_service.times import format_optional, format_time
from activity_service.web.access import ADMIN
from activity_service.web.dry_runs import DryRun, Previewed, is_dry, preview
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import MAX_COUNT, Flag, Name, Shape, Text, Time, Whole, many
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.plain import Versioned
from activity_service.web.replies import etag, no_content, reply

ONE = "/v1/webhooks/{name}"
MAX_QUERY_BYTES = 2048
_LONGEST_TEST = 15.0  # It must end within the time that a call may take.


class Webhook(Versioned, Previewed):
    name = Name("The name in the path. It may be repeated here.")
    url = Text("Where to POST each event. A reply hides its credentials.", most=2048)
    notify = Text("In place of `url`: an Apprise URL, for messages to people.", most=4096, load_only=True)
    events = many(Text("An event.", among=TYPES, required=True), "What to tell of. Default request.failed.")
    query = Text("Only of the requests that this query string finds.", most=MAX_QUERY_BYTES)
    enabled = Flag("A disabled webhook sends nothing, and gathers no new events. Default true.")
    channel = Text("The scheme of `notify`, such as mailto.", dump_only=True)
    secret = Text("Signs the deliveries. One is made if none is sent. Shown once: when it is made, or rotated.")


class Delivery(Shape):
    id = Text("Its `webhook-id`, the same on every try.", required=True)
    type = Text("The event.", required=True)
    time = Time("When the event happened.", required=True)
    request = Text("The request's uuid.")
    status = Text("Where it stands.", among=deliveries.STATUSES, required=True)
    attempts = Whole("How often it was tried.", 0, MAX_COUNT, required=True)
    next_attempt = Time("When it is tried next, while it is pending.")
    last_status = Whole("The HTTP status of the last try, if a reply came.", 0, 999)
    last_error = Text("Why the last try failed.")


class DeliveryList(Shape):
    items = many(Delivery, "This page's deliveries.", required=True)
    next_cursor = Text("Pass it as `cursor` for the next page. Null on the last.")
    gaps = many(Span, "Times whose events may be missing, because no follower read the journal in time.", required=True)


class WebhookRoutes:
    def __init__(self, runtime: Runtime, notifications: Notifications) -> None:
        self._runtime = runtime
        self._webhooks = notifications.webhooks
        self._deliveries = notifications.deliveries
        self._senders = notifications.senders
        self._digests = notifications.digests

    @Endpoint("GET", "/v1/webhooks", (ADMIN,), {200: page_of(Webhook)}, parameters=PageParameters)
    async def webhooks(self, call: Call) -> web.Response:
        """List the webhooks, by name."""
        hooks = sorted((await self._webhooks.registry.current()).items, key=lambda hook: hook.name)
        return reply(Paging(call.parameters, "webhooks").among(hooks, str, lambda hook: hook.name, _show))

    @Endpoint("GET", ONE, (ADMIN,), {200: Webhook})
    async def read(self, call: Call) -> web.Response:
        """Read a webhook, without its secrets."""
        return _reply(await self._webhooks.read(call.name("name")))

    @Endpoint("PUT", ONE, (ADMIN,), {200: Webhook, 201: Webhook}, body=Webhook, parameters=DryRun, headers=IF_MATCH)
    async def put(self, call: Call) -> web.Response:
        """Make or replace a webhook.

        Each matching event from then on is delivered at least once. `notify` stays unless it or a `url` is sent.
        `secret` stays unless it is sent, and then the old one signs too for a day.
        """
        sent = _webhook_in(call)
        if sent.notify:
            await self._digests.check(sent.notify)
        before, after = await self._webhooks.put(sent, call.precondition, dry=is_dry(call))
        if is_dry(call):
            return preview(Webhook, before, after, _show, _hidden)
        return _reply(after, with_secret=not (before and before.secret), status=200 if before else 201)

    @Endpoint("DELETE", ONE, (ADMIN,), {204: None}, headers=IF_MATCH)
    async def delete(self, call: Call) -> web.Response:
        """Remove a webhook. Its pending deliveries are not sent."""
        await self._webhooks.delete(call.name("name"), call.precondition)
        return no_content()

    @Endpoint("POST", f"{ONE}/rotate", (ADMIN,), {200: Webhook})
    async def rotate(self, call: Call) -> web.Response:
        """Give a webhook a new `secret`. For a day, both sign."""
        return _reply(await self._webhooks.rotate(call.name("name")), with_secret=True)

    @Endpoint("POST", f"{ONE}/test", (ADMIN,), {200: Delivery})
    async def test(self, call: Call) -> web.Response:
        """Send a `webhook.test` once, and say how it went."""
        hook, now = await self._webhooks.read(call.name("name")), self._runtime.clock()
        identity = deliveries.delivery_id(hook.id, self._runtime.token(), now)
        delivery = deliveries.Delivery(webhook=hook.id, id=identity, type="webhook.test", stamp=now, due=now)
        seconds = min(_LONGEST_TEST, self._runtime.settings.webhook_timeout)
        if hook.notify:
            forms = messages.trial(hook.name, self._digests.base_url(hook))
            result = await self._digests.tell(hook.notify, forms, seconds)
        else:
            result = await self._senders.post(hook, delivery, seconds)
        return reply(_show_delivery(deliveries.tried(delivery, result, (), now)))

    @Endpoint("GET", f"{ONE}/deliveries", (ADMIN,), {200: DeliveryList}, parameters=PageParameters)
    async def deliveries(self, call: Call) -> web.Response:
        """List the deliveries of the last week's events, newest first."""
        hook, now = await self._webhooks.read(call.name("name")), self._runtime.clock()
        paging = Paging(call.parameters, ["deliveries", hook.id])
        found = await self._deliveries.page(hook.id, hook.created, paging.after(str), paging.limit + 1)
        unread = await gaps(self._runtime.store, max(hook.created, now - deliveries.LISTED_FOR), now)
        spans = [{"from": format_time(since), "to": format_time(until)} for since, until in unread]
        return reply(paging.first(found, lambda each: each.id, _show_delivery) | {"gaps": spans})

    @Endpoint("POST", ONE + "/deliveries/{id}/retry", (ADMIN,), {200: Delivery})
    async def retry(self, call: Call) -> web.Response:
        """Send a delivery again. It is pending until that has been tried."""
        hook = await self._webhooks.read(call.name("name"))
        if (found := await self._deliveries.read(hook.id, call.path("id"))) is None:
            raise NotFound(f"This webhook has no delivery {quoted(call.path('id'))}. They are kept for a week.")
        again = replace(found, status=deliveries.PENDING, due=self._runtime.clock())
        return reply(_show_delivery(await self._deliveries.save(found, again)))


def _webhook_in(call: Call) -> webhooks.Webhook:
    sent = call.body
    url, notify, query = sent.get("url"), sent.get("notify"), sent.get("query") or ""
    if url is not None and notify is not None:
        raise Invalid("notify: a webhook has either that or a url. Make one webhook for each.")
    if url is not None:
        _check_url(url)
    if sent.get("secret") is not None:
        _check_secret(sent["secret"])
    if sent.get("events") == []:
        raise Invalid(f"events: the list is empty. Name some of {', '.join(TYPES)}.")
    query_in(query)
    return webhooks.Webhook(
        name=call.name("name"),
        url=url,
        notify=notify,
        events=tuple(dict.fromkeys(sent.get("events") or ["request.failed"])),
        query=query,
        enabled=sent.get("enabled") is not False,
        base_url=call.origin,
        secret=sent.get("secret"),
    )


def _check_url(text: str) -> None:
    try:
        url = URL(text)
        fit = url.scheme in ("http", "https") and url.host and url.port and text.isprintable() and " " not in text
    except ValueError:
        fit = False
    if not fit:
        raise Invalid("url: it must be an http or https URL. For mail or chat, send an Apprise URL as notify.")


def _check_secret(text: str) -> None:
    """As Standard Webhooks has it, so that any of its libraries can verify a delivery."""
    try:
        size = len(base64.b64decode(text.removeprefix(webhooks.SECRET_PREFIX), validate=True))
    except ValueError:
        size = 0
    if not (text.startswith(webhooks.SECRET_PREFIX) and 24 <= size <= 64):
        raise Invalid(
            "secret: it must be whsec_ and then 24 to 64 bytes in base64. "
            "Make one with: echo whsec_$(openssl rand -base64 32)"
        )


def _hidden(hook: webhooks.Webhook) -> JsonObject:
    return {"url": hook.url, "notify": hook.notify, "secret": hook.secret}


def _show(hook: webhooks.Webhook) -> JsonObject:
    scheme, _, rest = (hook.notify or "").partition("://")
    return {
        "name": hook.name,
        "url": hook.shown_url,
        "channel": scheme.strip().lower() if rest else None,
        "events": hook.events,
        "query": hook.query or None,
        "enabled": hook.enabled,
        "version": hook.version,
    }


def _reply(hook: webhooks.Webhook, *, with_secret: bool = False, status: int = 200) -> web.Response:
    secret = {"secret": hook.secret} if with_secret and hook.secret else {}
    return reply(_show(hook) | secret, status, etag(hook.version) | {"Cache-Control": "no-store"})


def _show_delivery(delivery: deliveries.Delivery) -> JsonObject:
    return {
        "id": delivery.id,
        "type": delivery.type,
        "time": format_time(delivery.time),
        "request": delivery.request and delivery.request.uuid,
        "status": delivery.status,
        "attempts": delivery.attempts,
        "next_attempt": format_optional(delivery.due),
        "last_status": delivery.last_status,
        "last_error": delivery.last_error,
    }
