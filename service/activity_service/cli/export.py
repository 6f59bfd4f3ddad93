"""`export`."""

from collections import Counter
from functools import partial
from pathlib import Path

import click

from activity_service.cli.options import with_settings
from activity_service.cli.stores import WRITER_SETTINGS, require_store, work_on_store
from activity_service.errors import Invalid, SetupError
from activity_service.names import require_namespace
from activity_service.settings import Settings
from activity_service.store.address import SqliteAddress, parse_address

TRANSFER_SETTINGS = (*WRITER_SETTINGS, "feed_max_age", "post_max_age")


def namespace_name(text: str) -> str:
    try:
        return require_namespace(text)
    except Invalid as refusal:
        raise click.BadParameter(refusal.detail.removeprefix("namespace: ")) from None


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--namespace", type=namespace_name, metavar="NAME", help="Only this one. By default, the whole store.")
@with_settings(*TRANSFER_SETTINGS)
def export(settings: Settings, file: Path, namespace: str | None) -> None:
    """Write everything durable to FILE, as JSON Lines. It holds the secrets of jobs, webhooks and user tokens."""
    from activity_service.transfer.exporting import export_to

    if str(file) == "-":
        raise click.UsageError("An export can't go to standard output. Name a file.")
    require_store(settings)
    address = parse_address(settings.store)
    if isinstance(address, SqliteAddress) and file.resolve() == address.path.resolve():
        raise SetupError(f"{file} is the store itself. Export to another file.")
    counts = work_on_store(settings, "Exporting", None, partial(export_to, file, namespace=namespace))
    click.echo(f"Exported {counted(counts)} to {file}.")


def counted(counts: Counter[str]) -> str:
    kinds = ", ".join(f"{kind} {count:,}" for kind, count in sorted(counts.items()))
    return f"{counts.total():,} items ({kinds})" if counts else "0 items"
