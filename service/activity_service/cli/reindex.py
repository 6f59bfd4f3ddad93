"""`reindex`."""

import asyncio
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from activity_service.cli.options import with_settings
from activity_service.cli.stores import WRITER_SETTINGS, require_store, work_on_store
from activity_service.settings import Settings

if TYPE_CHECKING:
    from activity_service.service import Service

_PARTS_AT_ONCE = 4


@click.command()
@with_settings(*WRITER_SETTINGS)
def reindex(settings: Settings) -> None:
    """Write again whatever the index lacks, from the records themselves. It is safe while the service runs."""
    require_store(settings)
    counts = work_on_store(settings, "Checking", None, _rebuild_all)
    click.echo(f"Checked {counts['records']:,} records, and restored {counts['keys']:,} missing keys.")


async def _rebuild_all(service: "Service", advance: Callable[[int], None]) -> Counter[str]:
    from activity_service.ledger.rebuild import PAGE
    from activity_service.store import Table, TablePart
    from activity_service.store.namespaced import by_namespace

    store, counts = service.runtime.whole, Counter[str]()

    async def walk(table: Table, part: TablePart) -> None:
        after = None
        while rows := await store.walk(table, after=after, limit=PAGE, part=part):
            for namespace, own in by_namespace(table, rows).items():
                counts.update(keys=await service.of(namespace).rebuilds[table](own), records=len(own))
            advance(len(rows))
            after = table.key_of(rows[-1])

    for table in service.rebuilds:
        await asyncio.gather(*(walk(table, TablePart(number, _PARTS_AT_ONCE)) for number in range(_PARTS_AT_ONCE)))
    return counts
