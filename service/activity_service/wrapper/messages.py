"""An HTTP message as expressions see it."""

import zlib
from codecs import BOM_UTF8
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from urllib.parse import parse_qsl

import msgspec

from activity_service.client.models import Json, JsonObject
from activity_service.client.transport import seconds_in
from activity_service.wrapper.limits import LIGHT_BYTES, Place

MOST_READ = 1024 * 1024
"""Of the body of a call or of its reply. A larger one only flows through."""

_LONGEST_WAIT = 3600.0
_INFLATED = ("gzip", "x-gzip", "deflate")
_PLAIN = ("", "identity")


async def read_up_to(next_chunk: Callable[[], Awaitable[bytes]], most: int, place: Place) -> bytes:
    """The whole body, or else more than `most` bytes of it."""
    read = bytearray()
    while len(read) <= most and (chunk := await next_chunk()):
        read += chunk
        await place.cover(len(read))
    return bytes(read)


def headers_of(headers: Mapping[str, str]) -> dict[str, str]:
    seen: dict[str, str] = {}
    for spelled, value in headers.items():
        name = spelled.lower()
        seen[name] = f"{seen[name]}, {valid_text(value)}" if name in seen else valid_text(value)
    return seen


def reply_of(status: int, headers: Mapping[str, str], raw: bytes | None, most: int = MOST_READ) -> JsonObject:
    named = headers_of(headers)
    return {"status": status, "headers": named, "body": body_of(raw, named, most)}


def body_of(raw: bytes | None, headers: Mapping[str, str], most: int = MOST_READ) -> Json:
    """JSON whatever its declared type; else a form's fields; else text. Null if it is none of these, or too large."""
    if not raw or len(raw) > most or not is_decodable(headers):
        return None
    with suppress(zlib.error, UnicodeDecodeError):
        if _encoding(headers) in _INFLATED:
            raw = _inflated(raw, most)
        return None if len(raw) > most else _parsed(raw.removeprefix(BOM_UTF8), headers.get("content-type", ""))
    return None


def size_of(raw: bytes, headers: Mapping[str, str]) -> int:
    """Once inflated. The count stops where a body is no longer light."""
    if _encoding(headers) in _INFLATED:
        with suppress(zlib.error):
            return len(_inflated(raw, LIGHT_BYTES))
    return len(raw)


def is_decodable(headers: Mapping[str, str]) -> bool:
    return _encoding(headers) in (*_PLAIN, *_INFLATED)


def fields_of(query: str) -> dict[str, str]:
    """The first value of each."""
    return dict(reversed(parse_qsl(valid_text(query), keep_blank_values=True)))


def valid_text(text: str) -> str:
    return text.encode(errors="replace").decode()


def retry_after(reply: JsonObject) -> float:
    return min(seconds_in(reply["headers"].get("retry-after", "")), _LONGEST_WAIT)


def _encoding(headers: Mapping[str, str]) -> str:
    return headers.get("content-encoding", "").strip().lower()


def _inflated(raw: bytes, most: int) -> bytes:
    return zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(raw, most + 1)


def _parsed(raw: bytes, content_type: str) -> Json:
    try:
        return msgspec.json.decode(raw)
    except (msgspec.DecodeError, RecursionError):
        is_form = content_type.lower().startswith("application/x-www-form-urlencoded")
        return fields_of(raw.decode()) if is_form else raw.decode()
