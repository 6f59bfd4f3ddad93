"""Strict JSON, read from text as people really save it."""

import codecs
import gc
import hashlib
import json
import re
from collections.abc import Iterable
from typing import Any

import msgspec

from activity_service.errors import Invalid, OverLimit, quoted

MAX_BYTES = 1024 * 1024
MAX_NESTING = 64
MAX_DIGITS = 4000
_UNCOLLECTED_BYTES = 64 * 1024

Json = Any
JsonObject = dict[str, Any]

encode = msgspec.json.Encoder().encode
_encode_sorted = msgspec.json.Encoder(order="sorted").encode

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python lists these among its codecs, but they are not character sets, and some take quadratic time.
_NOT_CHARSETS = {"idna", "punycode", "raw-unicode-escape", "unicode-escape", "undefined"}
_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?')
_LONG_NUMBER = re.compile(rf"(?<![\d.])\d{{{MAX_DIGITS + 1}}}", re.ASCII)
_DIGITS_TO_ZEROS = bytes.maketrans(b"123456789", b"000000000")


def dumps(value: Json) -> str:
    return encode(value).decode()


def decode(text: str | msgspec.Raw) -> Json:
    """Parsing makes no cycles, and a collector that ran meanwhile would take most of the time."""
    if len(text) < _UNCOLLECTED_BYTES or not gc.isenabled():
        return msgspec.json.decode(text)
    gc.disable()
    try:
        return msgspec.json.decode(text)
    finally:
        gc.enable()


def weight(text: bytes) -> int:
    """About how many bytes it takes once parsed."""
    return 2 * len(text) + 64 * (text.count(b"{") + text.count(b"[")) + 128 * text.count(b":") + 32 * text.count(b",")


def same(one: Json, other: Json) -> bool:
    """Equality as JSON sees it: Python's own takes `true` for `1`."""
    return bool(one == other) and (encode(one) == encode(other) or _booleans_agree([one], [other]))


def _booleans_agree(ones: Iterable[Json], others: Iterable[Json]) -> bool:
    """Of values that Python finds equal."""
    for one, other in zip(ones, others, strict=True):
        kind = type(one)
        if kind is dict or kind is list:
            parts = (one.values(), map(other.get, one)) if kind is dict else (one, other)
            if one and not _booleans_agree(*parts):
                return False
        elif (kind is bool) != (type(other) is bool):
            return False
    return True


def digest(value: Json) -> str:
    return hashlib.blake2b(_encode_sorted(value), digest_size=16).hexdigest()


def decode_text(raw: bytes, charset: str | None = None) -> str:
    """Decode by the byte-order mark, else by the declared charset, else by where the zero bytes fall."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    try:
        if encoding is None:
            declared = codecs.lookup(charset or "utf-8").name
            if declared in _NOT_CHARSETS:
                raise LookupError
            encoding = json.detect_encoding(raw) if declared in ("utf-8", "utf-16", "utf-32") else declared
        return raw.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        raise Invalid(
            f"The body is not valid {encoding} at byte {error.start}. "
            "Save it as UTF-8, or declare its charset in Content-Type.",
            code="invalid_encoding",
        ) from None
    except (LookupError, ValueError):
        raise Invalid(
            f"Content-Type: unknown charset {quoted(charset)}. Send UTF-8.", code="invalid_encoding"
        ) from None


def loads(text: str, what: str = "The body", *, nesting: int = MAX_NESTING) -> Json:
    if len(text) > MAX_DIGITS and _has_long_number(text):
        raise OverLimit(f"{what} has a number of more than {MAX_DIGITS:,} digits. Send it as a string.")
    try:
        value = decode(text)
    except RecursionError:
        raise _too_deep(what) from None
    except (msgspec.DecodeError, UnicodeError) as error:
        raise Invalid(f"{what} is not valid JSON: {_diagnose(text, error)}.", code="invalid_json") from None
    if text.count("[") + text.count("{") > nesting and _deeper_than(value, nesting):
        raise _too_deep(what)
    return value


def _has_long_number(text: str) -> bool:
    """The patterns cost many times what parsing does, so they run only where that many digits stand in a row."""
    zeroed = text.encode("ascii", "replace").translate(_DIGITS_TO_ZEROS)
    return b"0" * (MAX_DIGITS + 1) in zeroed and bool(_LONG_NUMBER.search(_STRING.sub("", text)))


def _too_deep(what: str) -> OverLimit:
    return OverLimit(f"{what} has more than {MAX_NESTING} levels of nesting. Flatten it.")


def _deeper_than(value: Json, most: int) -> bool:
    level = [value] if isinstance(value, dict | list) else []
    for _ in range(most):
        children = (child for node in level if node for child in (node.values() if isinstance(node, dict) else node))
        level = [child for child in children if type(child) in (dict, list)]
    return bool(level)


def _diagnose(text: str, error: Exception) -> str:
    """The standard parser is slower, but it knows the line and the column."""
    if not text.strip():
        return "it is empty; send a JSON object"
    constants: list[str] = []
    try:
        json.dumps(json.loads(text, parse_constant=constants.append), ensure_ascii=False).encode()
    except json.JSONDecodeError as fault:
        return f"{fault.msg.removesuffix(' at').lower()} at line {fault.lineno}, column {fault.colno}"
    except UnicodeEncodeError:
        return "it has a lone surrogate; send both halves of the pair, or the character itself"
    except (RecursionError, ValueError):
        pass
    if constants:
        return f"{constants[0]} is not a JSON number; send null or a string"
    return "a number is too large for a 64-bit float; send it as a string" if "range" in str(error) else str(error)
