"""Replaces a trigger, monitor, webhook or role, and leaves it enabled or disabled as it was."""

from collections.abc import Callable

from activity_service.client import AsyncClient, NotFound, VersionMismatch
from activity_service.client.errors import is_gone
from activity_service.client.models import JsonObject

_TRIES = 10


async def replace_record(
    service: AsyncClient, path: str, wanted: Callable[[JsonObject | None], JsonObject], *, dry: bool = False
) -> tuple[JsonObject | None, JsonObject]:
    """As it was, and the PUT's reply. The PUT is conditional, since someone may disable it in between."""
    tries = 0
    while True:
        found = await _read(service, path)
        kept = {"enabled": False} if found and found.get("enabled") is False else {}
        condition = {"If-Match": f'"{found["version"]}"'} if found else {"If-None-Match": "*"}
        parameters = {"dry_run": True} if dry else None
        try:
            return found, await service.call("PUT", path, kept | wanted(found), parameters, headers=condition)
        except VersionMismatch:
            if (tries := tries + 1) == _TRIES:
                raise


async def _read(service: AsyncClient, path: str) -> JsonObject | None:
    try:
        return dict(await service.call("GET", path))
    except NotFound as refusal:
        if is_gone(refusal):
            return None
        raise
