"""`follow`."""

import click

from activity_service.cli.options import PortOption, with_settings
from activity_service.cli.serve import check_access
from activity_service.settings import Settings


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
        check_access(settings)
    sockets = [] if port is None else server.bind(settings.host, port)
    server.run(server.serve(settings, sockets, api=False))
