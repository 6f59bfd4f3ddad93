"""`demo`: the service, with example traffic, on a store that is thrown away."""

import tempfile
from dataclasses import replace

import click

from activity_service.cli.options import with_settings
from activity_service.settings import Settings


@click.command()
@with_settings("port", "log_level", "log_format")
def demo(settings: Settings) -> None:
    """Serve on a throw-away store, with made-up traffic to look at."""
    from activity_service import server
    from activity_service.demo import serve_with_traffic

    sockets = server.bind(settings.host, settings.port)
    click.echo(f"Open {server.url_of(sockets[0])} in a browser. Ctrl-C ends the demo, and deletes its data.")
    with tempfile.TemporaryDirectory(prefix="activity-demo-", ignore_cleanup_errors=True) as folder:
        server.run(serve_with_traffic(replace(settings, store=f"sqlite:///{folder}/demo.db"), sockets))
