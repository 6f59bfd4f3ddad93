"""`migrate`."""

import click

from activity_service.cli.options import STORE_SETTINGS, with_settings
from activity_service.cli.stores import require_store
from activity_service.settings import Settings
from activity_service.store.address import parse_address


@click.command()
@click.option("--finish", is_flag=True, help="Also turn the new features on. Older releases then refuse the store.")
@with_settings(*STORE_SETTINGS)
def migrate(settings: Settings, finish: bool) -> None:
    """Make the keyspace, and bring it up to this release's schema."""
    from activity_service import server

    if finish:
        require_store(settings)
    server.run(_migrate(settings, finish))


async def _migrate(settings: Settings, finish: bool) -> None:
    from activity_service.followers import upgrades
    from activity_service.store import opening
    from activity_service.tables import TABLES

    for name in await opening.migrate(settings.store, TABLES, wait=settings.store_wait, shards=settings.shards):
        click.echo(f"Applied {name}.")
    store = await opening.open_store(settings.store, TABLES, wait=settings.store_wait)
    try:
        if finish and not store.is_upgraded:
            click.echo("Looking for older instances. One that runs with --no-followers can't be seen.")
            await upgrades.finish(store)
            click.echo("The upgrade is finished.")
        click.echo(f"{parse_address(settings.store)} is up to date.")
        if not store.is_upgraded:
            click.echo("Older instances can still run on it. Once none does, run `activity-service migrate --finish`.")
    finally:
        await store.close()
