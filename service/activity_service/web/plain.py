"""The fields that every plain record has in the API."""

from activity_service.jsontext import JsonObject
from activity_service.ledger.plain import Plain
from activity_service.settings import MAX_TTL
from activity_service.times import format_optional
from activity_service.web.fields import MAX_COUNT, Shape, Time, Whole


class Versioned(Shape):
    version = Whole("Rises with each change. It is also the ETag.", 1, MAX_COUNT, dump_only=True)


class Expiring(Versioned):
    ttl = Whole("Seconds from this PUT until it expires. Without one, or with 0, it is kept.", 0, MAX_TTL)
    expires = Time("When it will be removed.", dump_only=True)


def show_plain(item: Plain) -> JsonObject:
    """`ttl` is shown only where there is one, so that a record that is read and sent back goes on expiring."""
    return {"version": item.version} | ({"ttl": item.ttl, "expires": format_optional(item.expires)} if item.ttl else {})
