"""A request that this process has put in line: it waits for its turn, or leaves."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress

from activity_service.client.errors import ActivityError, Unavailable
from activity_service.client.failures import error_of
from activity_service.client.held import AsyncTracked, Hold
from activity_service.client.models import Fields, JsonObject, Request

HEARTBEAT = 30.0
"""For a waiter with no deadline. Without one, its death would stop the line for good."""
LEAVES_WITHIN = 3.0
INTERRUPTED = {"code": "interrupted", "message": "It was interrupted while it waited in line."}

_PAUSE = 0.5


def needs_slot(fields: Fields) -> bool:
    """Such a request may be blocked, whatever `on_conflict` says."""
    return bool(fields.get("concurrency") or fields.get("parent"))


async def take_turn(
    tracked: AsyncTracked, hold: Hold | None, turn: Callable[[], Awaitable[Request]], seconds: float | None
) -> None:
    """Returns once the request holds its entity and slots. Raises `AlreadyComplete` if it was ended in line."""
    try:
        async with asyncio.timeout(seconds), hold.kept() if hold else nullcontext():
            await _outlasting_outages(turn, tracked.lost if hold else None)
    except TimeoutError:
        obstacle = "The entity was still busy" if tracked.request.blocked_by in (None, "entity") else "No slot was free"
        raise TimeoutError(f"{obstacle} after {seconds:g} s in line.") from None
    # The wait also ends with the request's own end, and its answer may be old. A write settles both.
    await (hold.renew() if hold else tracked.progress())
    tracked.lost.clear()


async def _outlasting_outages(turn: Callable[[], Awaitable[Request]], lost: asyncio.Event | None) -> Request:
    while True:
        try:
            return await turn()
        except Unavailable:
            if lost is None or lost.is_set():
                raise
            await asyncio.sleep(_PAUSE)


async def leave(update: Callable[..., Awaitable[Request]], cause: BaseException) -> None:
    """As failed, so that work which never ran is told of. If this can't be sent, the deadline does the same."""
    with suppress(ActivityError, TimeoutError):
        async with asyncio.timeout(LEAVES_WITHIN):
            await update(state=2, error=_error_for(cause))


def _error_for(cause: BaseException) -> JsonObject:
    if isinstance(cause, TimeoutError):
        return {"code": "entity_busy", "message": str(cause)}
    return error_of(cause) if isinstance(cause, Exception) else INTERRUPTED
