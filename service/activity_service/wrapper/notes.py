"""What wrappers keep for one another in named values. The service lets no weaker key write those."""

from contextlib import suppress

from activity_service import client
from activity_service.client import AsyncClient
from activity_service.client.models import Json, JsonObject
from activity_service.client.transport import segment

KEPT = 30 * 86400


class Notes:
    def __init__(self, service: AsyncClient, wrapper: str, topic: str) -> None:
        self._service, self._prefix = service, f"wrapper:{wrapper}:{topic}:"

    async def read(self, name: str) -> JsonObject:
        """As the service shows a named value. Empty if there is none."""
        with suppress(client.NotFound):
            return dict(await self._service.call("GET", self._path(name)))
        return {}

    async def write(self, name: str, value: Json, ttl: int | None = KEPT, over: JsonObject | None = None) -> None:
        """`over` is what `read` gave. If the note has changed since, this raises `VersionMismatch`."""
        unchanged = {"If-Match": f'"{over["version"]}"'} if over else {"If-None-Match": "*"}
        body, headers = {"value": value} | ({"ttl": ttl} if ttl else {}), None if over is None else unchanged
        await self._service._transport.call("PUT", self._path(name), body, headers=headers, repeatable=True)

    def _path(self, name: str) -> str:
        return f"/v1/values/{segment(self._prefix + name)}"
