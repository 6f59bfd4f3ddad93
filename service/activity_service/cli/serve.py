"""`serve`. Like each command that runs the service, it imports that only when it runs, so the others start quickly."""

import click

from activity_service.cli.options import with_settings
from activity_service.settings import Settings


@click.command()
@with_settings()
def serve(settings: Settings) -> None:
    """Serve the API."""
    from activity_service import processes, server

    check_access(settings)
    if settings.workers > 1:
        processes.Supervisor(settings).run()
    else:
        server.run(server.serve(settings, server.bind(settings.host, settings.port)))


def check_access(settings: Settings) -> None:
    import structlog

    from activity_service.web.access import weak_secrets

    settings.check_exposure()
    for warning in weak_secrets(settings):
        structlog.get_logger().warning(warning)
