"""`export` and `import`."""

from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from activity_service.cli.options import STORE_SETTINGS, with_settings
from activity_service.errors import SetupError
from activity_service.settings import Settings
from activity_service.store.address import SqliteAddress, parse_address

if TYPE_CHECKING:
    from activity_service.service import Service

_SETTINGS = (*STORE_SETTINGS, "settle_time", "clock_skew", "journal_retention", "feed_max_age", "post_max_age")


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@with_settings(*_SETTINGS)
def export(settings: Settings, file: Path) -> None:
    """Write everything durable to FILE, as JSON Lines. It holds the secrets of queued work and of triggers."""
    from activity_service.transfer.exporting import export_to

    if str(file) == "-":
        raise click.UsageError("An export can't go to standard output. Name a file.")
    address = parse_address(settings.store)
    if isinstance(address, SqliteAddress) and not address.path.exists():
        raise SetupError(f"There is no store at {address.path}. Check --store.")
    if isinstance(address, SqliteAddress) and file.resolve() == address.path.resolve():
        raise SetupError(f"{file} is the store itself. Export to another file.")
    click.echo(f"Exported {_listed(_move(settings, 'Exporting', None, partial(export_to, file)))} to {file}.")


@click.command("import")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@with_settings(*_SETTINGS)
def import_(settings: Settings, file: Path) -> None:
    """Read an export into a store. The whole file is checked first, and it is safe to run again."""
    from activity_service.transfer.importing import check, import_from

    click.echo(
        f"The store has the file's {_listed(_move(settings, 'Importing', check(file), partial(import_from, file)))}."
    )


def _move(
    settings: Settings,
    doing: str,
    total: int | None,
    work: Callable[["Service", Callable[[], None]], Awaitable[Counter[str]]],
) -> Counter[str]:
    from activity_service import app, server

    async def main() -> Counter[str]:
        async with app.running(replace(settings, followers=False)) as service:
            with Progress(*columns, console=console, disable=not console.is_terminal) as progress:
                return await work(service, partial(progress.advance, progress.add_task(doing, total=total)))

    console, columns = Console(stderr=True), (TextColumn(doing), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    return server.run(main())


def _listed(counts: Counter[str]) -> str:
    kinds = ", ".join(f"{kind} {count:,}" for kind, count in counts.items())
    return f"{counts.total():,} items ({kinds})" if counts else "0 items"
