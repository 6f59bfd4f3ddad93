"""Named values: any JSON under a name, with a version."""

from activity_service.journal.log import Journal
from activity_service.jsontext import Json, JsonObject
from activity_service.ledger.named import Named
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.ledger.preconditions import ANY_VERSION, Precondition
from activity_service.live.tables import VALUE
from activity_service.memory.packing import as_held
from activity_service.runtime import Runtime
from activity_service.web.plain import show_plain


class Value(Plain, frozen=True, kw_only=True):
    name: str
    value: Json


class _Values(PlainKind[Value]):
    name = "value"
    table = VALUE
    item_type = Value


class Values(Named[Value]):
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        super().__init__(runtime, journal, _Values())

    async def put(self, value: Value, expected: Precondition = ANY_VERSION) -> tuple[Value, bool]:
        """The value as stored, and whether this call made it."""
        before, after = await self.save(value.name, lambda *_: value, expected)
        return after, before is None


def show_value(value: Value) -> JsonObject:
    return {"name": value.name, "value": as_held(value, "value"), **show_plain(value)}
