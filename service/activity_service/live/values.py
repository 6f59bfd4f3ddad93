"""Named values: any JSON under a name, with a version."""

from activity_service.errors import NotFound, quoted
from activity_service.journal.log import Journal
from activity_service.jsontext import Json, JsonObject
from activity_service.ledger.ledger import Ledger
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


class Values:
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        self.ledger = Ledger(runtime, journal, _Values())

    async def read(self, name: str) -> Value:
        return _present(name, await self.ledger.read(name))

    async def put(self, value: Value, expected: Precondition = ANY_VERSION) -> tuple[Value, bool]:
        """The value as stored, and whether this call made it."""
        step = await self.ledger.change(value.name, expected.replacing(value))
        return _present(value.name, step.after), step.before is None

    async def delete(self, name: str, expected: Precondition = ANY_VERSION) -> None:
        await self.ledger.change(name, lambda found, _: expected.check(_present(name, found).version))


def show_value(value: Value) -> JsonObject:
    return {"name": value.name, "value": as_held(value, "value"), **show_plain(value)}


def _present(name: str, value: Value | None) -> Value:
    if value is None:
        raise NotFound(f"There is no value {quoted(name)}. It was never set, or it was deleted or has expired.")
    return value
