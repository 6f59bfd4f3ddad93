"""The command line, with a file for each command.

What the commands share: `options` for the service's settings, `stores` for those that open a store, and `calling`,
`bulk`, `replacing`, `display`, `places`, `durations` and `spreadsheet` for those that call a service.
"""

import click

from activity_service import __version__
from activity_service.cli import (
    audit,
    cancel,
    demo,
    export,
    follow,
    groups,
    import_,
    keys,
    log,
    migrate,
    monitors,
    namespaces,
    progress,
    queues,
    reindex,
    retry,
    roles,
    search,
    serve,
    show,
    stats,
    triggers,
    watch,
    webhooks,
    wrap,
)
from activity_service.cli.apply.command import apply
from activity_service.cli.list import list_requests
from activity_service.cli.run.command import run as run_command


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(__version__, prog_name="activity-service")
def main() -> None:
    """A shared record of slow, asynchronous work: what is running, on what, and how it ended."""


for command in (
    *(serve.serve, migrate.migrate, follow.follow, demo.demo, export.export, import_.import_, reindex.reindex),
    *(run_command, wrap.wrap, list_requests, show.show, watch.watch, stats.stats, cancel.cancel, retry.retry),
    *(log.log, progress.progress, search.search),
    *(queues.queues, queues.pause, queues.resume, queues.limit, groups.groups, webhooks.webhooks, monitors.monitors),
    *(namespaces.namespaces, keys.keys, roles.roles, audit.audit, triggers.triggers, apply),
):
    main.add_command(command)
