"""The triggers' routes."""

import asyncio
from urllib.parse import quote

from aiohttp import web
from msgspec import Raw
from msgspec.structs import replace

from activity_service.actors import acting
from activity_service.errors import Invalid, TooMany
from activity_service.jsontext import JsonObject, encode, weight
from activity_service.memory.budgets import LIGHT_BYTES, Account
from activity_service.memory.packing import as_held
from activity_service.queues.cron import UTC, require_timezone
from activity_service.queues.triggers import Trigger as Stored
from activity_service.queues.triggers import Triggers, actor_of
from activity_service.runtime import Runtime
from activity_service.times import format_optional
from activity_service.tracking.api.routes import list_requests, locations, reply_to_post
from activity_service.tracking.api.shapes import Request, RequestList, show
from activity_service.tracking.index.declared import TRIGGERED
from activity_service.tracking.record import Record
from activity_service.tracking.search.finder import Finder
from activity_service.tracking.search.query import equal_to
from activity_service.web.access import ADMIN, READ, WRITE
from activity_service.web.dry_runs import DryRun, Previewed, is_dry, preview
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import Flag, Name, Part, Shape, Text, Time
from activity_service.web.paging import PAGE_BYTES, PageParameters, Paging, page_of
from activity_service.web.plain import Versioned
from activity_service.web.rates import Rate
from activity_service.web.replies import etag, no_content, reply

ONE = "/v1/triggers/{name}"
_OF_ONE_RUN = ("uuid", "created", "deadline", "not_before", "state", "parent")
_SHOWN_TO_A_HOOK = ("uuid", "state", "queue", "trigger", "created")


class Trigger(Versioned, Previewed):
    name = Name("The name in the path. It may be repeated here.")
    request = Part(Request, "What to enqueue. It needs a `queue`.", required=True)
    enabled = Flag("A disabled trigger enqueues nothing. Default true.")
    schedule = Text("A cron schedule.", most=256)
    timezone = Text("The IANA name of the schedule's time zone. Default UTC.", most=64)
    on_conflict = Text("With `wait`, a run waits in line for a busy entity.", among=("reject", "wait"))
    next_run = Time("The schedule's next tick.", dump_only=True)
    hook_url = Text("Shown once: when the trigger is made, or its secret is rotated.", dump_only=True)


class Nothing(Shape):
    pass


class TriggerRoutes:
    def __init__(self, runtime: Runtime, triggers: Triggers, finder: Finder) -> None:
        self._runtime = runtime
        self._budgets = runtime.budgets
        self._hooks = Rate(runtime.settings.hook_rate)
        self._listing = asyncio.Lock()
        self._triggers = triggers
        self._finder = finder

    @Endpoint("GET", "/v1/triggers", (READ,), {200: page_of(Trigger)}, parameters=PageParameters)
    async def triggers(self, call: Call) -> web.Response:
        """List the triggers, by name."""
        paging = Paging(call.parameters, "triggers")
        async with self._listing, self._budgets.replies.reserve(PAGE_BYTES):
            found = await self._shown(paging.after(str), paging.limit)
        return reply(paging.first(found, lambda each: each[0], lambda each: each[1]))

    @Endpoint("GET", ONE, (READ,), {200: Trigger})
    async def read(self, call: Call) -> web.Response:
        """Read a trigger, without its secrets."""
        return _reply(call, await self._triggers.read(call.name("name")))

    @Endpoint("PUT", ONE, (ADMIN,), {200: Trigger, 201: Trigger}, body=Trigger, parameters=DryRun, headers=IF_MATCH)
    async def put(self, call: Call) -> web.Response:
        """Make or replace a trigger.

        The template's `secrets` stay unless they are sent, or are null.
        """
        template, enabled = _template(call.body["request"]), call.body.get("enabled") is not False
        schedule, timezone = call.body.get("schedule"), require_timezone(call.body.get("timezone") or UTC)
        sent = Stored(name=call.name("name"), request=template, enabled=enabled, schedule=schedule, timezone=timezone)
        sent = replace(sent, waits=call.body.get("on_conflict") == "wait")
        before, after, secret = await self._triggers.put(sent, call.precondition, dry=is_dry(call))
        if is_dry(call):
            return preview(Trigger, before, after, _show, lambda each: {"request.secrets": each.request.get("secrets")})
        return _reply(call, after, secret, 201 if secret else 200)

    @Endpoint("DELETE", ONE, (ADMIN,), {204: None}, headers=IF_MATCH)
    async def delete(self, call: Call) -> web.Response:
        """Remove a trigger. Its runs stay."""
        await self._triggers.delete(call.name("name"), call.precondition)
        return no_content()

    @Endpoint("POST", f"{ONE}/rotate", (ADMIN,), {200: Trigger})
    async def rotate(self, call: Call) -> web.Response:
        """Give a trigger a new `hook_url`. The old one stops working at once."""
        return _reply(call, *await self._triggers.rotate(call.name("name")))

    @Endpoint("POST", f"{ONE}/run", (WRITE,), {201: Request}, body=Nothing, body_optional=True)
    async def run(self, call: Call) -> web.Response:
        """Enqueue one run."""
        return reply_to_post(call, await self._run(await self._triggers.read(call.name("name"))), made=True)

    @Endpoint("POST", "/v1/hooks/{name}/{secret}", (), {201: Request}, free_parameters=True)
    async def hook(self, call: Call) -> web.Response:
        """Enqueue one run, by a trigger's `hook_url`.

        Any body is ignored. The reply names the run, and shows nothing of the template but its queue.
        """
        trigger = await self._triggers.behind_hook(call.name("name"), call.path("secret"))
        if seconds := self._hooks.spend(trigger.name, self._runtime.uptime()):
            raise TooMany(f"A hook takes {self._hooks.per_minute:,} calls a minute. Try again later.", seconds)
        with acting(actor_of(trigger, call.request.remote)):
            record = await self._run(trigger)
        shown = show(record, call.clock())
        return reply({name: shown[name] for name in _SHOWN_TO_A_HOOK}, 201, locations(call, record))

    @Endpoint("GET", f"{ONE}/requests", (READ,), {200: RequestList}, parameters=PageParameters)
    async def runs(self, call: Call) -> web.Response:
        """List a trigger's runs, newest first."""
        trigger = await self._triggers.read(call.name("name"))
        return reply(await list_requests(self._finder, equal_to(TRIGGERED, trigger.name), call))

    async def _shown(self, after: str | None, limit: int) -> list[tuple[str, Raw]]:
        """Names with their triggers' JSON: a page of them, and one more if there is one."""
        shown, size = list[tuple[str, Raw]](), 0
        while found := await self._triggers.page(after, 1):
            for trigger in found:
                await self._budgets.pace(len(_template_text(trigger)))
                shown.append((trigger.name, Raw(encode(_show(trigger)))))
                if len(shown) > limit or size >= PAGE_BYTES:
                    return shown
                size += len(shown[-1][1])
            after = found[-1].name
        return shown

    async def _run(self, trigger: Stored) -> Record:
        """A run costs what a POST of its template would."""
        with Account(self._budgets.parsed) as parsed:
            if (size := weight(_template_text(trigger))) > LIGHT_BYTES:
                await parsed.take(size)
                await self._budgets.pace(size)
            return await self._triggers.run(trigger)


def _template_text(trigger: Stored) -> bytes:
    return encode(as_held(trigger, "request"))


def _template(request: JsonObject) -> JsonObject:
    if request.get("queue") is None:
        raise Invalid("request.queue: a trigger makes work for a queue. Name one.")
    if fixed := [name for name in _OF_ONE_RUN if request.get(name)]:
        raise Invalid(f"request.{fixed[0]}: it would fit one run only. Leave it out; for a deadline, use timeout.")
    return {name: value for name, value in request.items() if name not in _OF_ONE_RUN}


def _show(trigger: Stored) -> JsonObject:
    return {
        "name": trigger.name,
        "request": {name: value for name, value in trigger.request.items() if name != "secrets"},
        "enabled": trigger.enabled,
        "schedule": trigger.schedule,
        "timezone": trigger.timezone,
        "on_conflict": "wait" if trigger.waits else "reject",
        "next_run": format_optional(trigger.due),
        "version": trigger.version,
    }


def _reply(call: Call, trigger: Stored, secret: str | None = None, status: int = 200) -> web.Response:
    hook = {"hook_url": call.url(f"/v1/hooks/{quote(trigger.name, safe='')}/{secret}")} if secret else {}
    return reply(_show(trigger) | hook, status, etag(trigger.version))
