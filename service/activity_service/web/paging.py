"""Lists and their cursors. A cursor is a place in an order, so it works on any instance."""

import base64
import hashlib
import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from marshmallow import fields

from activity_service import jsontext
from activity_service.errors import Invalid
from activity_service.jsontext import Json, JsonObject
from activity_service.web.fields import Shape, Text, Whole, many

T = TypeVar("T")
P = TypeVar("P")

PAGE_BYTES = 8 * 1024 * 1024

_CHECK_BYTES = 6
_NONCE_BYTES = 12
_MOST_BYTES = 60_000


class PageParameters(Shape):
    limit = Whole("How many items at most.", 1, 1000, spelled=True, load_default=100)
    cursor = Text("The `next_cursor` of the page before.")


@cache
def page_of(item: type[Shape] | None) -> type[Shape]:
    """The shape of a list of such items, or of strings."""
    members = {
        "items": many(item or fields.String(), "This page's items.", required=True),
        "next_cursor": Text("Pass it as `cursor` for the next page. Null on the last."),
    }
    return type(f"{item.__name__ if item else 'Name'}List", (Shape,), members)


class Paging:
    """One call's `limit` and `cursor`. `listing` says which list it is, so that another list's cursor is refused."""

    def __init__(self, parameters: JsonObject, listing: Json, key: bytes | None = None) -> None:
        """With a `key`, a cursor shows nothing of its place."""
        self._cipher = AESGCM(key) if key else None
        self.limit: int = parameters["limit"]
        self._cursor: str | None = parameters.get("cursor")
        self._listing = jsontext.encode(listing)

    def after(self, shape: type[P]) -> P | None:
        if not self._cursor:
            return None
        try:
            raw = base64.urlsafe_b64decode(self._cursor + "==")
            check, payload = raw[:_CHECK_BYTES], raw[_CHECK_BYTES:]
            if check == self._check(payload) and len(payload) < _MOST_BYTES:
                if self._cipher:
                    payload = self._cipher.decrypt(payload[:_NONCE_BYTES], payload[_NONCE_BYTES:], None)
                return msgspec.msgpack.decode(payload, type=shape)
        except (ValueError, RecursionError, InvalidTag, msgspec.DecodeError):
            pass
        raise Invalid(
            "cursor: it is not one of this list's. Send a next_cursor unchanged, with the same query.",
            code="invalid_cursor",
        )

    def page(self, items: Sequence[Json], next_place: object | None) -> JsonObject:
        if next_place is None:
            return {"items": items, "next_cursor": None}
        payload = msgspec.msgpack.encode(next_place)
        if self._cipher:
            payload = (nonce := os.urandom(_NONCE_BYTES)) + self._cipher.encrypt(nonce, payload, None)
        cursor = base64.urlsafe_b64encode(self._check(payload) + payload).decode().rstrip("=")
        return {"items": items, "next_cursor": cursor}

    def first(self, found: Sequence[T], place: Callable[[T], object], render: Callable[[T], Json]) -> JsonObject:
        """A page from items that were read from the cursor on, at least one past the limit if there are that many."""
        shown, size = list[Json](), 0
        for item in found:
            if len(shown) == self.limit or size >= PAGE_BYTES:
                return self.page(shown, place(found[len(shown) - 1]))
            shown.append(render(item))
            size += len(jsontext.encode(shown[-1]))
        return self.page(shown, None)

    def among(
        self, everything: Sequence[T], shape: type[P], place: Callable[[T], P], render: Callable[[T], Json]
    ) -> JsonObject:
        """A page from a whole list, which is in the order of `place`."""
        after = self.after(shape)
        rest = [item for item in everything if after is None or place(item) > after]  # type: ignore[operator]
        return self.first(rest, place, render)

    def names(self, everything: Sequence[str]) -> JsonObject:
        return self.among(everything, str, str, str)

    def _check(self, payload: bytes) -> bytes:
        return hashlib.blake2b(self._listing + payload, digest_size=_CHECK_BYTES).digest()
