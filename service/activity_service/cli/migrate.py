"""`migrate`."""

import click

from activity_service.cli.options import STORE_SETTINGS, with_settings
from activity_service.settings import Settings
from activity_service.store.address import parse_address


@click.command()
@with_settings(*STORE_SETTINGS)
def migrate(settings: Settings) -> None:
    """Make the keyspace, and bring it up to this release's schema."""
    from activity_service import server
    from activity_service.store import opening
    from activity_service.tables import TABLES

    applied = server.run(opening.migrate(settings.store, TABLES, wait=settings.store_wait, shards=settings.shards))
    click.echo("".join(f"Applied {name}.\n" for name in applied) + f"{parse_address(settings.store)} is up to date.")
