"""The routes of monitors."""

import asyncio
from functools import partial

from aiohttp import web
from msgspec.structs import replace

from activity_service.jsontext import JsonObject
from activity_service.ledger.scheduler import listed
from activity_service.notifications import monitors
from activity_service.notifications.monitors import Monitor as Stored
from activity_service.notifications.tables import MONITOR_INDEX
from activity_service.notifications.webhook_routes import MAX_QUERY_BYTES
from activity_service.queues.cron import UTC, require_timezone
from activity_service.runtime import Runtime
from activity_service.settings import MAX_TTL
from activity_service.times import SECOND, format_optional, format_time, micros
from activity_service.web.access import ADMIN, READ
from activity_service.web.conditions import Outdated
from activity_service.web.dry_runs import DryRun, Previewed, is_dry, preview
from activity_service.web.endpoints import IF_MATCH, Call, Endpoint
from activity_service.web.fields import Flag, Name, Number, Text, Time
from activity_service.web.paging import PageParameters, Paging, page_of
from activity_service.web.plain import Versioned
from activity_service.web.replies import etag, no_content, reply

ONE = "/v1/monitors/{name}"


class Monitor(Versioned, Previewed):
    name = Name("The name in the path. It may be repeated here.")
    query = Text("Which requests are runs: one value for each property.", most=MAX_QUERY_BYTES, required=True)
    schedule = Text("A cron schedule. Each tick must have a run.", most=256, required=True)
    timezone = Text("The IANA name of the schedule's time zone. Default UTC.", most=64)
    grace = Number("Seconds by which a run may be late, at most the schedule's period. Default 300.", 0, MAX_TTL)
    enabled = Flag("A disabled monitor checks no tick. Default true.")
    status = Text("Whether the last tick had a run.", among=monitors.STATUSES, dump_only=True)
    last_run = Time("When the latest run was made.", dump_only=True)
    next_check = Time("When the next tick's grace ends. It is checked then, if it is enabled.", dump_only=True)


class MonitorRoutes:
    def __init__(self, runtime: Runtime, watched: monitors.Monitors) -> None:
        self._runtime = runtime
        self._monitors = watched

    @Endpoint("GET", "/v1/monitors", (READ,), {200: page_of(Monitor)}, parameters=PageParameters)
    async def monitors(self, call: Call) -> web.Response:
        """List the monitors, by name."""
        paging = Paging(call.parameters, "monitors")
        found = await listed(
            self._runtime.store, MONITOR_INDEX, self._monitors.ledger, paging.after(str), paging.limit + 1
        )
        standing = await asyncio.gather(*map(self._monitors.as_it_stands, found))
        return reply(paging.first(standing, lambda each: each.name, partial(_show, call)))

    @Endpoint("GET", ONE, (READ,), {200: Monitor})
    async def read(self, call: Call) -> web.Response:
        """Read a monitor."""
        return await self._reply(call, await self._monitors.read(call.name("name")))

    @Endpoint("PUT", ONE, (ADMIN,), {200: Monitor, 201: Monitor}, body=Monitor, parameters=DryRun, headers=IF_MATCH)
    async def put(self, call: Call) -> web.Response:
        """Make or replace a monitor.

        When a tick has no run, it goes down, and records one failed request with the code `missed_run`.
        """
        sent = call.body
        timezone = require_timezone(sent.get("timezone") or UTC)
        grace = None if sent.get("grace") is None else micros(sent["grace"])
        wanted = monitors.monitor_of(call.name("name"), sent["query"], sent["schedule"], timezone, grace, call.clock())
        wanted = replace(wanted, enabled=sent.get("enabled") is not False)
        before, after = await self._monitors.put(wanted, call.precondition, dry=is_dry(call))
        if is_dry(call):
            return preview(Monitor, before, after, partial(_show, call))
        return await self._reply(call, after, 200 if before else 201)

    @Endpoint("DELETE", ONE, (ADMIN,), {204: None}, headers=IF_MATCH)
    async def delete(self, call: Call) -> web.Response:
        """Remove a monitor. The misses that it recorded stay."""
        await self._monitors.delete(call.name("name"), call.precondition)
        return no_content()

    async def _reply(self, call: Call, monitor: Stored, status: int = 200) -> web.Response:
        standing = await self._monitors.as_it_stands(monitor)
        kind = web.Response if standing == monitor else Outdated
        return reply(_show(call, standing), status, etag(monitor.version), kind)


def _show(call: Call, monitor: Stored) -> JsonObject:
    return {
        "name": monitor.name,
        "query": monitor.query,
        "schedule": monitor.schedule,
        "timezone": monitor.timezone,
        "grace": monitor.grace / SECOND if monitor.grace % SECOND else monitor.grace // SECOND,
        **({"enabled": monitor.enabled} if call.upgraded or not monitor.enabled else {}),
        "status": monitor.status,
        "last_run": format_optional(monitor.last_run),
        "next_check": format_time(monitor.tick + monitor.grace),
        "version": monitor.version,
    }
