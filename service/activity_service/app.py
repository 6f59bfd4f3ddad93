"""The one place where the store, the service and its routes are opened, joined and closed."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache, partial, wraps

from aiohttp import web

from activity_service.access.caller_routes import CallerRoutes
from activity_service.access.guard import Guard
from activity_service.access.key_routes import KeyRoutes
from activity_service.access.namespace_routes import NamespaceRoutes
from activity_service.access.role_routes import RoleRoutes
from activity_service.dashboard.routes import DashboardRoutes
from activity_service.features import Features
from activity_service.feeds.audience_routes import AudienceRoutes
from activity_service.feeds.feed_routes import FeedRoutes
from activity_service.feeds.post_routes import PostRoutes
from activity_service.followers.upgrades import Upgrade
from activity_service.groups.routes import GroupRoutes
from activity_service.live.routes import PresenceRoutes, ValueRoutes
from activity_service.live.streams import StreamRoutes
from activity_service.notifications.monitor_routes import MonitorRoutes
from activity_service.notifications.webhook_routes import WebhookRoutes
from activity_service.queues.completion_routes import CompletionRoutes
from activity_service.queues.control_routes import ControlRoutes
from activity_service.queues.retry_routes import RetryRoutes
from activity_service.queues.routes import QueueRoutes
from activity_service.queues.trigger_routes import TriggerRoutes
from activity_service.request_logs.routes import LogRoutes
from activity_service.runtime import Runtime
from activity_service.service import Service
from activity_service.settings import Settings
from activity_service.statistics.routes import StatisticsRoutes
from activity_service.store import Store
from activity_service.store.namespaced import DEFAULT
from activity_service.store.opening import open_store
from activity_service.tables import TABLES
from activity_service.times import Clock, system_clock
from activity_service.tracking.api.batches import BatchRoutes
from activity_service.tracking.api.operations import OperationRoutes
from activity_service.tracking.api.routes import TrackingRoutes
from activity_service.tracking.api.search import SearchRoutes
from activity_service.users.routes import UserRoutes
from activity_service.web import cors, openapi
from activity_service.web.access import Access
from activity_service.web.endpoints import Endpoint, Handler, endpoints_of
from activity_service.web.gateway import Gateway
from activity_service.web.probes import ProbeRoutes

SERVICE = web.AppKey("service", Service)
GATEWAY = web.AppKey("gateway", Gateway)


def create_app(
    settings: Settings,
    *,
    store: Store | None = None,
    clock: Clock = system_clock,
    tick_scale: float = 1.0,
    api: bool = True,
) -> web.Application:
    """The app opens its store when it starts. One that is passed in is used instead, and is left open.

    Without `api` it serves only its probes and metrics.
    """
    access = Access(settings)
    gateway = Gateway(settings, access)
    app = web.Application(middlewares=[gateway.middleware])
    app[GATEWAY] = gateway
    if access.origins:
        app.on_response_prepare.append(partial(cors.add_headers, access))

    async def lifetime(app: web.Application) -> AsyncIterator[None]:
        async with running(settings, store, clock, tick_scale) as service:
            app[SERVICE] = service
            guard = Guard(service.runtime, access, service.namespaces, lambda name: service.of(name).keyring)
            await guard.start()
            for endpoint, handler in _routes(service, guard, api):
                gateway.add(app, endpoint, handler, service.runtime, guard)
            yield
            guard.stop()

    app.cleanup_ctx.append(lifetime)
    return app


@asynccontextmanager
async def running(
    settings: Settings, store: Store | None = None, clock: Clock = system_clock, tick_scale: float = 1.0
) -> AsyncIterator[Service]:
    async with AsyncExitStack() as stack:
        if store is None:
            store = await open_store(settings.store, TABLES, wait=settings.store_wait, shards=settings.shards)
            stack.push_async_callback(store.close)
        service = Service(Runtime(store, settings, clock, tick_scale=tick_scale))
        stack.push_async_callback(service.stop)
        upgrade = Upgrade(service.runtime)
        stack.push_async_callback(upgrade.stop)
        await upgrade.start()
        service.start()
        yield service


def _routes(service: Service, guard: Guard, api: bool) -> list[tuple[Endpoint, Handler]]:
    """Each namespace has its own handlers, bound to its own features. A call goes to those that its URL names."""

    @cache
    def routes_in(namespace: str) -> list[tuple[Endpoint, Handler]]:
        return [route for group in _route_groups(service.of(namespace), guard) for route in endpoints_of(group)]

    def dispatching(at: int, handler: Handler) -> Handler:
        return wraps(handler)(lambda call: routes_in(call.namespace)[at][1](call))

    runtime = service.runtime
    probes = ProbeRoutes(
        runtime.whole, service.journal.probe, lambda: openapi.document(routes, runtime.settings.public_url)
    )
    routes = [
        (endpoint, dispatching(at, each)) for at, (endpoint, each) in enumerate(routes_in(DEFAULT) if api else ())
    ]
    for group in (NamespaceRoutes(service.namespaces), DashboardRoutes(), probes) if api else (probes,):
        routes += endpoints_of(group)
    return routes


def _route_groups(features: Features, guard: Guard) -> list[object]:
    runtime, feeds, keyring = features.runtime, features.feeds, features.keyring
    return [
        TrackingRoutes(features.tracker, features.finder, features.waiter),
        BatchRoutes(runtime, features.tracker),
        OperationRoutes(features.tracker),
        SearchRoutes(features.searcher),
        LogRoutes(runtime, features.tracker, features.logs, features.changes, features.appends),
        GroupRoutes(runtime, features.tracker, features.groups.roll, features.deadlines),
        CompletionRoutes(features.tracker),
        QueueRoutes(features.claims, features.tracker.catalog),
        ControlRoutes(features.claims.pauses, features.claims.limits, features.depths, features.retries),
        RetryRoutes(features.tracker.ledger),
        TriggerRoutes(runtime, features.triggers, features.finder),
        WebhookRoutes(runtime, features.notifications),
        MonitorRoutes(runtime, features.notifications.monitors),
        StatisticsRoutes(features.reports),
        StreamRoutes(features.hub, features.values),
        ValueRoutes(features.values),
        PresenceRoutes(features.hub),
        UserRoutes(features.users),
        PostRoutes(feeds.posts, feeds.templates, refs_are_requests=feeds.has_own_directory),
        FeedRoutes(feeds.entries, feeds.controls),
        AudienceRoutes(feeds.audiences),
        KeyRoutes(keyring.keys),
        RoleRoutes(keyring.roles),
        CallerRoutes(runtime, guard, keyring.signing),
    ]
