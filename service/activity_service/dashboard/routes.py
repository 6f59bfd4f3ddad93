"""Serves the dashboard's files."""

from pathlib import Path

from aiohttp import web

from activity_service.web.endpoints import Call, Endpoint

_HERE = Path(__file__).parent
# The system's own table of types can't be relied on: Windows may call a script text/plain.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


class DashboardRoutes:
    def __init__(self) -> None:
        self._files = {file.name: file for file in _HERE.iterdir() if file.suffix in _TYPES}

    @Endpoint("GET", "/", (), {}, free_parameters=True, listed=False)
    @Endpoint("GET", "/dashboard/{file}", (), {}, free_parameters=True, listed=False)
    async def file(self, call: Call) -> web.FileResponse:
        file = self._files.get(call.request.match_info.get("file", "index.html"))
        if file is None:
            raise web.HTTPNotFound
        return web.FileResponse(file, headers=_HEADERS | {"Content-Type": f"{_TYPES[file.suffix]}; charset=utf-8"})
