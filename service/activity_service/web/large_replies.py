"""Sends a large reply piece by piece, so that it counts against the budget until its reader has taken it."""

import asyncio

from aiohttp import web

from activity_service.errors import Unavailable
from activity_service.memory.budgets import Account, Budget

PIECE_BYTES = 128 * 1024
_STALL = 30.0


async def send_in_pieces(request: web.Request, reply: web.Response, body: bytes, budget: Budget) -> web.StreamResponse:
    """A reader that stalls is cut off. Only a read is ever refused: the reply to a write says what was done."""
    if request.method == "GET" and budget.used > 2 * budget.limit:
        raise Unavailable("The service has as many large replies under way as it takes. Try again.", code="overloaded")

    def cut_off() -> None:
        if request.transport:
            request.transport.abort()

    response = web.StreamResponse(status=reply.status, headers=reply.headers)
    response.content_length = len(body)
    with Account(budget, cut_off) as account:
        account.resize(len(body))
        try:
            await response.prepare(request)
            for start in range(0, len(body), PIECE_BYTES):
                async with asyncio.timeout(_STALL):
                    await response.write(body[start : start + PIECE_BYTES])
                account.progress()
        except (TimeoutError, ConnectionError):
            cut_off()
    return response
