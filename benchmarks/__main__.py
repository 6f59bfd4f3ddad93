from contextlib import nullcontext

import click

from activity_service import logs, server
from activity_service.settings import Settings
from benchmarks import (
    dashboard,
    failures,
    feeds,
    groups,
    growth,
    lines,
    live,
    namespaces,
    notifications,
    partitions,
    peer,
    queues,
    request_logs,
    search,
    tracking,
    wrapper,
)
from benchmarks.rig import cassandra_node, rig

FEATURES = (
    tracking,
    growth,
    live,
    partitions,
    queues,
    peer,
    failures,
    lines,
    groups,
    request_logs,
    search,
    notifications,
    feeds,
    namespaces,
    dashboard,
    wrapper,
)
MEASURES = {measure.__name__: measure for feature in FEATURES for measure in feature.MEASURES}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(MEASURES)))
@click.option("--scale", default=1.0, help="Multiplies every size and duration. The labels still name the full sizes.")
@click.option(
    "--node", type=click.IntRange(1, 65535), help="The port of a node on 127.0.0.1 to use, and not start one."
)
def main(names: tuple[str, ...], scale: float, node: int | None) -> None:
    """Run the named measures, or all of them, on one Cassandra node."""

    async def run(contact: str) -> None:
        for name in names or MEASURES:
            async with rig(contact, scale) as prepared:
                await MEASURES[name](prepared)

    logs.configure(Settings(log_level="warning"))
    with nullcontext(f"127.0.0.1:{node}") if node else cassandra_node() as contact:
        server.run(run(contact))


main(prog_name="scripts/benchmark")
