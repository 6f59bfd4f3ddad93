"""Reads a body as JSON, whatever its Content-Type says."""

import asyncio
from contextlib import nullcontext

from aiohttp import web
from aiohttp.http import HttpProcessingError

from activity_service import jsontext
from activity_service.errors import Invalid, Problem, TooLarge
from activity_service.jsontext import JsonObject
from activity_service.memory.budgets import LIGHT_BYTES, Account, Budgets
from activity_service.web.fields import Shape

_PATIENCE = 20
_PARSED_IN_A_THREAD = 64 * 1024


class TooSlow(Problem):
    status, code = 408, "body_timeout"


def most_bytes(request: web.Request, limit: int = jsontext.MAX_BYTES) -> int:
    """How large the body may turn out."""
    if not request.body_exists:
        return 0
    known = request.content_length is not None and "Content-Encoding" not in request.headers
    return min(request.content_length or 0, limit) if known else limit


async def read_body(
    request: web.Request, shape: Shape, budgets: Budgets, parsed: Account, *, optional: bool
) -> JsonObject:
    """What it takes once parsed is charged to `parsed`, which the caller keeps for as long as the body."""
    with Account(budgets.bodies) as arriving:
        raw = await read_bytes(request, arriving)
        if (weight := jsontext.weight(raw)) > LIGHT_BYTES:
            await parsed.take(weight)

    def parse() -> JsonObject:
        text = jsontext.decode_text(raw, request.charset)
        return shape.read({} if optional and not text.strip() else jsontext.loads(text))

    body = parse() if len(raw) < _PARSED_IN_A_THREAD else await asyncio.to_thread(parse)
    await budgets.pace(len(raw))
    return body


async def read_bytes(request: web.Request, account: Account, limit: int = jsontext.MAX_BYTES) -> bytes:
    if (request.content_length or 0) > limit:
        raise _too_large(limit)
    raw = bytearray()
    try:
        async with nullcontext() if request.content.is_eof() else asyncio.timeout(_PATIENCE) as timeout:
            while chunk := await request.content.readany():
                raw += chunk
                if len(raw) > limit:
                    raise _too_large(limit)
                if len(raw) > LIGHT_BYTES and not account.size:
                    await _wait_for_room(account, most_bytes(request, limit), timeout)
    except TimeoutError:
        raise TooSlow(f"The body did not arrive within {_PATIENCE} seconds. Check Content-Length.") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise Invalid("The body is cut off, or is not encoded as its headers say. Send it again.") from None
    return bytes(raw)


async def _wait_for_room(account: Account, size: int, timeout: asyncio.Timeout | None) -> None:
    """The wait is not the sender's fault, so its time starts again."""
    if timeout:
        timeout.reschedule(None)
    await account.take(size)
    if timeout:
        timeout.reschedule(asyncio.get_running_loop().time() + _PATIENCE)


def _too_large(limit: int) -> TooLarge:
    return TooLarge(f"The body is over the limit of {limit:,} bytes. Store large content elsewhere, and link to it.")
