"""The records of the namespaces themselves. In a file, each is an item of the namespace that it describes."""

from collections.abc import Mapping

import msgspec
from msgspec.structs import replace

from activity_service.access.cached import MOST
from activity_service.access.namespaces import Namespace
from activity_service.errors import SetupError, quoted
from activity_service.service import Service
from activity_service.store.namespaced import DEFAULT
from activity_service.transfer import checks

KIND = "namespace"


def read(raw: msgspec.Raw, namespace: str) -> Namespace:
    item = msgspec.json.decode(raw, type=Namespace)
    if item.name != namespace or namespace == DEFAULT:
        raise ValueError(f"the namespace {quoted(item.name)} can't be an item of {quoted(namespace)}")
    checks.check_version(item)
    checks.check_lasting(item, item.created)
    return item


async def restore(service: Service, records: Mapping[str, Namespace | None], *, update: bool) -> None:
    """Make those that are missing, even without a record. With `update`, a later version replaces the store's."""
    ledger, stored = service.namespaces.ledger, {each.name for each in await service.namespaces.all()}
    if records.keys() - stored and (count := len(stored | records.keys())) > MOST:
        raise SetupError(f"The store would have {count:,} namespaces, and the limit is {MOST:,}. Nothing was imported.")
    for name, record in records.items():
        now = service.runtime.clock()
        item = replace(record, name=name) if record else Namespace(name=name, version=1, updated=now, created=now)
        while (head := await ledger.head(name)).version < (item.version if update else 1):
            await ledger.restore(name, head, item, item.version)
