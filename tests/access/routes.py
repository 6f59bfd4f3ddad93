"""Every route in /openapi.json, and how to aim a call of it at a tenant's items."""

import re
from dataclasses import dataclass
from urllib.parse import quote, urlencode

from yarl import URL

from tests.tracking.calls import answer

_IDS = {"activities": "post", "connections": "connection", "deliveries": "delivery"}
_OF_ENDED_WORK = ("/v1/requests/{uuid}/retry", "/v1/operations/{uuid}")


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    operation: dict

    def __str__(self):
        return f"{self.method} {self.path}"

    @property
    def is_stream(self):
        return "x-stream" in self.operation

    def takes(self, place):
        return [each["name"] for each in self.operation["parameters"] if each["in"] == place]

    def aimed_at(self, items, receiver_url):
        """What its call sends. A route with a new kind of placeholder, or that needs more than this, fails a test."""
        name, uuid = items.name, items.canceled if self.path in _OF_ENDED_WORK else items.job
        uuid = items.group if self.path.endswith("/members") else uuid
        values = dict.fromkeys(("name", "queue", "type", "follower", "user"), name)
        chosen = (getattr(items, field) for folder, field in _IDS.items() if f"/{folder}/{{id}}" in self.path)
        values |= {"uuid": uuid, "secret": items.hook_secret, "format": "json", "id": next(chosen, name)}
        query = {
            "GET /v1/requests": {"server": name},
            "GET /v1/search": {"text": name},
            "GET /v1/retries": {"of": items.canceled},
            "GET /v1/users": {"email": f"{name}@example.org"},
            "GET /v1/connections": {"user": name},
            "GET /v1/subscriptions": {"topic": f"value:{name}"},
            "GET /v1/events": {"topic": f"value:{name}"},
        }.get(str(self), {})
        if self.method == "DELETE" and "app" in self.takes("query"):
            query = {"app": name}
        body = self.operation.get("requestBody", {}).get("content", {}).get("application/json", {}).get("example")
        if body and "url" in body:
            body = body | {"url": receiver_url}
        if self.path == "/v1/completions":
            body = {"items": [{"uuid": items.job, "token": "stale"}]}
        headers = {"Lease-Token": items.lease_token} if "Lease-Token" in self.takes("header") else {}
        return Aim(self, {each: values[each] for each in self.takes("path")}, query, body, headers)


@dataclass(frozen=True)
class Aim:
    route: Route
    segments: dict
    query: dict
    body: dict | None
    headers: dict

    def __str__(self):
        return f"{self.route.method} {self.target}"

    @property
    def target(self):
        path = re.sub(r"{(\w+)}", lambda found: quote(self.segments[found[1]], safe=""), self.route.path)
        return f"{path}?{urlencode(self.query)}".rstrip("?")

    async def call(self, api, key=None):
        options = {} if self.body is None else {"json": self.body}
        url = URL(api.url + self.target, encoded=True)
        return await api.request(self.route.method, url, headers=self.headers, key=key, **options)


async def routes_of(api):
    """Those that remove something, or replace a secret, come last."""
    paths = answer(await api.get("/openapi.json"))["paths"]
    routes = [Route(method.upper(), path, each) for path, item in paths.items() for method, each in item.items()]
    return sorted(routes, key=lambda route: (route.method == "DELETE", route.path.endswith("/rotate")))
