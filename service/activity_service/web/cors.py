"""Lets pages from the allowed origins call the API."""

from aiohttp import web

from activity_service.web.access import Access

_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD, POST, PUT, PATCH, DELETE",
    "Access-Control-Allow-Headers": (
        "Authorization, Content-Type, If-Match, If-None-Match, Last-Event-ID, Lease-Token, traceparent, tracestate"
    ),
    "Access-Control-Max-Age": "600",
}
_EXPOSED = "Connection-Id, ETag, Link, Location, Operation-Location, Retry-After"


def is_preflight(request: web.Request) -> bool:
    return request.method == "OPTIONS" and "Access-Control-Request-Method" in request.headers


def answer_preflight(access: Access, request: web.Request) -> web.Response:
    access.check_origin(request)
    return web.Response(status=204, headers=_PREFLIGHT)


async def add_headers(access: Access, request: web.Request, response: web.StreamResponse) -> None:
    """Called as any reply begins, a stream's and a refusal's too."""
    response.headers.add("Vary", "Origin")
    origin = request.headers.get("Origin", "")
    if origin.lower() in access.origins:
        response.headers["Access-Control-Allow-Origin"] = origin
        response.headers["Access-Control-Allow-Credentials"] = "true"
        response.headers["Access-Control-Expose-Headers"] = _EXPOSED
