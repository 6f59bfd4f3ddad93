"""`import`."""

from functools import partial
from pathlib import Path

import click

from activity_service.cli.export import TRANSFER_SETTINGS, counted, namespace_name
from activity_service.cli.options import with_settings
from activity_service.cli.stores import work_on_store
from activity_service.settings import Settings


@click.command("import")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--namespace",
    type=namespace_name,
    metavar="NAME",
    help="Put a file of one namespace into this one, which is made if it is missing.",
)
@with_settings(*TRANSFER_SETTINGS)
def import_(settings: Settings, file: Path, namespace: str | None) -> None:
    """Read an export into a store. The whole file is checked first, and it is safe to run again."""
    from activity_service.transfer.importing import check, import_from

    checked = check(file, namespace)
    counts = work_on_store(settings, "Importing", checked.items, partial(import_from, checked))
    click.echo(f"The store has the file's {counted(counts)}.")
