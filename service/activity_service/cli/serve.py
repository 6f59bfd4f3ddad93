"""The commands that run the service. They import it only when they run, so that the others start quickly."""

import click

from activity_service.cli.options import STORE_SETTINGS, PortOption, with_settings
from activity_service.settings import Settings
from activity_service.store.address import parse_address


@click.command()
@with_settings()
def serve(settings: Settings) -> None:
    """Serve the API."""
    from activity_service import processes as workers
    from activity_service import server

    _check_access(settings)
    if settings.workers > 1:
        workers.Supervisor(settings).run()
    else:
        server.run(server.serve(settings, server.bind(settings.host, settings.port)))


@click.command()
@with_settings(*STORE_SETTINGS)
def migrate(settings: Settings) -> None:
    """Make the keyspace, and bring it up to this release's schema."""
    from activity_service import server
    from activity_service.store import opening
    from activity_service.tables import TABLES

    applied = server.run(opening.migrate(settings.store, TABLES, wait=settings.store_wait, shards=settings.shards))
    click.echo("".join(f"Applied {name}.\n" for name in applied) + f"{parse_address(settings.store)} is up to date.")


@click.command()
@click.option(
    "--port",
    cls=PortOption,
    type=click.IntRange(0, 65535),
    envvar="ACTIVITY_FOLLOW_PORT",
    show_envvar=True,
    help="Serve /healthz, /readyz and /metrics on this port.",
)
@with_settings(without=("port", "workers", "followers"))
def follow(settings: Settings, port: int | None) -> None:
    """Run the followers alone, without the API."""
    from activity_service import server

    if port is not None:
        _check_access(settings)
    sockets = [] if port is None else server.bind(settings.host, port)
    server.run(server.serve(settings, sockets, api=False))


def _check_access(settings: Settings) -> None:
    import structlog

    from activity_service.web.access import weak_secrets

    settings.check_exposure()
    for warning in weak_secrets(settings):
        structlog.get_logger().warning(warning)
