"""Reads a body as JSON, whatever its Content-Type says."""

import asyncio
from contextlib import nullcontext

from aiohttp import web
from aiohttp.http import HttpProcessingError

from activity_service import jsontext
from activity_service.errors import Invalid, Problem, TooLarge
from activity_service.jsontext import JsonObject
from activity_service.web.fields import Shape

_PATIENCE = 20
_PARSED_IN_A_THREAD = 64 * 1024


class TooSlow(Problem):
    status, code = 408, "body_timeout"


async def read_body(request: web.Request, shape: Shape, *, optional: bool) -> JsonObject:
    raw = await _read(request)

    def parse() -> JsonObject:
        text = jsontext.decode_text(raw, request.charset)
        return shape.read({} if optional and not text.strip() else jsontext.loads(text))

    return parse() if len(raw) < _PARSED_IN_A_THREAD else await asyncio.to_thread(parse)


async def _read(request: web.Request) -> bytes:
    if (request.content_length or 0) > jsontext.MAX_BYTES:
        raise _too_large()
    raw = bytearray()
    try:
        async with nullcontext() if request.content.is_eof() else asyncio.timeout(_PATIENCE):
            while chunk := await request.content.readany():
                raw += chunk
                if len(raw) > jsontext.MAX_BYTES:
                    raise _too_large()
    except TimeoutError:
        raise TooSlow(f"The body did not arrive within {_PATIENCE} seconds. Check Content-Length.") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise Invalid("The body is cut off, or is not encoded as its headers say. Send it again.") from None
    return bytes(raw)


def _too_large() -> TooLarge:
    return TooLarge(
        f"The body is over the limit of {jsontext.MAX_BYTES:,} bytes. Store large content elsewhere, and link to it."
    )
