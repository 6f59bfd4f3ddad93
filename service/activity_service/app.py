"""The one place where the store, the service and its routes are opened, joined and closed."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from aiohttp import web

from activity_service.dashboard.routes import DashboardRoutes
from activity_service.feeds.audience_routes import AudienceRoutes
from activity_service.feeds.feed_routes import FeedRoutes
from activity_service.feeds.post_routes import PostRoutes
from activity_service.followers.upgrades import Upgrade
from activity_service.live.routes import PresenceRoutes, ValueRoutes
from activity_service.live.streams import StreamRoutes
from activity_service.notifications.monitor_routes import MonitorRoutes
from activity_service.notifications.webhook_routes import WebhookRoutes
from activity_service.queues.control_routes import ControlRoutes
from activity_service.queues.retry_routes import RetryRoutes
from activity_service.queues.routes import QueueRoutes
from activity_service.queues.trigger_routes import TriggerRoutes
from activity_service.runtime import Runtime
from activity_service.service import Service
from activity_service.settings import Settings
from activity_service.statistics.routes import StatisticsRoutes
from activity_service.store import Store
from activity_service.store.opening import open_store
from activity_service.tables import TABLES
from activity_service.times import Clock, system_clock
from activity_service.tracking.api.batches import BatchRoutes
from activity_service.tracking.api.operations import OperationRoutes
from activity_service.tracking.api.routes import TrackingRoutes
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
    gateway.clock = clock
    app = web.Application(middlewares=[gateway.middleware])
    app[GATEWAY] = gateway
    if access.origins:
        app.on_response_prepare.append(partial(cors.add_headers, access))

    async def lifetime(app: web.Application) -> AsyncIterator[None]:
        async with running(settings, store, clock, tick_scale) as service:
            app[SERVICE] = service
            for endpoint, handler in _routes(service, api):
                gateway.add(app, endpoint, handler, service.runtime.budgets)
            yield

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


def _routes(service: Service, api: bool) -> list[tuple[Endpoint, Handler]]:
    runtime, feeds = service.runtime, service.feeds
    features: list[object] = [
        TrackingRoutes(service.tracker, service.finder, service.waiter),
        BatchRoutes(runtime, service.tracker),
        OperationRoutes(service.tracker),
        QueueRoutes(service.claims, service.tracker.catalog),
        ControlRoutes(service.claims.pauses, service.depths, service.retries),
        RetryRoutes(service.tracker.ledger),
        TriggerRoutes(runtime, service.triggers, service.finder),
        WebhookRoutes(runtime, service.notifications),
        MonitorRoutes(runtime, service.notifications.monitors),
        StatisticsRoutes(service.reports),
        StreamRoutes(service.hub, service.values),
        ValueRoutes(service.values),
        PresenceRoutes(service.hub),
        UserRoutes(service.users),
        PostRoutes(feeds.posts, feeds.templates, refs_are_requests=not runtime.settings.directory_url),
        FeedRoutes(feeds.entries, feeds.controls),
        AudienceRoutes(feeds.audiences),
        DashboardRoutes(),
    ]
    probes = ProbeRoutes(
        runtime.store, service.journal.probe, lambda: openapi.document(routes, runtime.settings.public_url)
    )
    routes = [route for group in (*(features if api else ()), probes) for route in endpoints_of(group)]
    return routes
