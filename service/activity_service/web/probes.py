"""The routes for operators: probes, metrics and the API's own documentation."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Iterator
from functools import cache
from pathlib import Path

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, REGISTRY, CollectorRegistry, Metric, generate_latest, multiprocess
from prometheus_client.registry import Collector
from swagger_ui_bundle import swagger_ui_path

from activity_service.errors import Unavailable
from activity_service.jsontext import JsonObject
from activity_service.store import Store
from activity_service.store.namespaced import DEFAULT
from activity_service.web.access import READ
from activity_service.web.endpoints import Call, Endpoint
from activity_service.web.fields import Flag, Shape, Text
from activity_service.web.replies import reply

METRICS_FOLDER = "PROMETHEUS_MULTIPROC_DIR"

_READY_WITHIN = 2
_HERE = Path(__file__).parent
_DOCS_FILES = {
    "swagger-ui.css": Path(swagger_ui_path),
    "swagger-ui-bundle.js": Path(swagger_ui_path),
    "docs.js": _HERE,
}
_DOCS_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"


class Health(Shape):
    status = Text("Always `ok`.", required=True)


class Upgrade(Shape):
    finished = Flag("Until then, calls that need this release's features are 409 `upgrade_unfinished`.", required=True)


class ProbeRoutes:
    def __init__(self, store: Store, probe: Callable[[], Awaitable[None]], describe: Callable[[], JsonObject]) -> None:
        self._store = store
        self._probe = probe
        self._describe = cache(describe)

    @Endpoint("GET", "/healthz", (), {200: Health}, free_parameters=True)
    async def health(self, call: Call) -> web.Response:
        """Does the process live?"""
        return reply({"status": "ok"})

    @Endpoint("GET", "/readyz", (), {200: Health}, free_parameters=True)
    async def readiness(self, call: Call) -> web.Response:
        """Does the store take reads and writes?"""
        try:
            async with asyncio.timeout(_READY_WITHIN):
                await self._probe()
        except TimeoutError:
            raise Unavailable(f"The store did not answer within {_READY_WITHIN} seconds.") from None
        return reply({"status": "ok"})

    @Endpoint("GET", "/v1/upgrade", (READ,), {200: Upgrade})
    async def upgrade(self, call: Call) -> web.Response:
        """Has `activity-service migrate --finish` been run for this release?"""
        return reply({"finished": self._store.is_upgraded})

    @Endpoint("GET", "/metrics", (READ,), {200: "text/plain"}, free_parameters=True, root=True)
    async def metrics(self, call: Call) -> web.Response:
        """Prometheus metrics, over all of this instance's workers."""
        return web.Response(body=await asyncio.to_thread(_collect), headers={"Content-Type": CONTENT_TYPE_LATEST})

    @Endpoint("GET", "/openapi.json", (), {}, free_parameters=True, listed=False)
    async def openapi(self, call: Call) -> web.Response:
        document = await asyncio.to_thread(self._describe)
        return reply(document | {"servers": [{"url": call.public_url + call.prefix}]} if call.prefix else document)

    @Endpoint("GET", "/docs", (), {}, free_parameters=True, listed=False)
    async def docs(self, call: Call) -> web.FileResponse:
        return web.FileResponse(_HERE / "docs.html", headers={"Content-Security-Policy": _DOCS_POLICY})

    @Endpoint("GET", "/docs/{file}", (), {}, free_parameters=True, listed=False)
    async def docs_file(self, call: Call) -> web.FileResponse:
        name = call.path("file")
        if name not in _DOCS_FILES:
            raise web.HTTPNotFound
        return web.FileResponse(_DOCS_FILES[name] / name)


class _WithoutDefault(Collector):
    """The series of `default` have no label `namespace`, as in the releases that had no namespaces."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry

    def collect(self) -> Iterator[Metric]:
        for metric in self._registry.collect():
            for sample in metric.samples:
                if sample.labels.get("namespace") == DEFAULT:
                    del sample.labels["namespace"]
            yield metric


def _collect() -> bytes:
    registry = REGISTRY
    if METRICS_FOLDER in os.environ:
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(_WithoutDefault(registry))
