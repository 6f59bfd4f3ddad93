"""The command line.

Commands that run the service: `serving`, `demo`, with `options`.
Those that open a store: `moving`, `reindexing`, with `stores`.
Those that call a service: `inspecting`, `watching`, `changing`, `queues`, `webhooks`, `monitors`, with `calling`,
`display` and `places`. The `run` command: `running`, `supervising`, `processes`, `capturing`.
"""

import click

from activity_service import __version__
from activity_service.cli import bulk as changing
from activity_service.cli import demo, monitors, queues, webhooks
from activity_service.cli import export as moving
from activity_service.cli import reindex as reindexing
from activity_service.cli import serve as serving
from activity_service.cli import show as inspecting
from activity_service.cli import watch as watching
from activity_service.cli import wrap as wrapping
from activity_service.cli.run import command as running


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="activity-service")
def main() -> None:
    """A shared record of slow, asynchronous work: what is running, on what, and how it ended."""


for command in (
    *(serving.serve, serving.migrate, serving.follow, demo.demo, moving.export, moving.import_),
    *(reindexing.reindex, running.run, wrapping.wrap),
    *(inspecting.list_requests, inspecting.show, watching.watch, inspecting.stats),
    *(changing.cancel, changing.retry, queues.queues, queues.pause, queues.resume),
    *(webhooks.webhooks, monitors.monitors),
):
    main.add_command(command)
