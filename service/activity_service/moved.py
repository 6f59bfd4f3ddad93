"""Keeps the module paths of releases 1.0 and 1.1 importable. What is in those modules is internal, and may differ."""

import importlib
import warnings
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "allocator": "memory.allocator",
    "budgets": "memory.budgets",
    "cli.capturing": "cli.run.capture",
    "cli.changing": "cli.bulk cli.cancel cli.retry",
    "cli.inspecting": "cli.list cli.show cli.stats",
    "cli.moving": "cli.export cli.import_",
    "cli.processes": "cli.run.processes",
    "cli.reindexing": "cli.reindex",
    "cli.running": "cli.run.command",
    "cli.serving": "cli.serve cli.migrate cli.follow",
    "cli.supervising": "cli.run.supervisor",
    "cli.watching": "cli.watch",
    "cli.wrapping": "cli.wrap",
    "journal.changes": "watch.changes",
    "journal.clocks": "followers.clocks",
    "journal.followers": "followers.followers",
    "journal.heads": "ledger.heads",
    "journal.kinds": "ledger.kinds",
    "journal.leases": "followers.leases",
    "journal.ledger": "ledger.ledger",
    "journal.locks": "ledger.locks",
    "journal.plain": "ledger.plain",
    "journal.polling": "watch.poller",
    "journal.positions": "journal.checkpoints",
    "journal.reading": "journal.reader",
    "journal.rebuilding": "ledger.rebuild",
    "journal.roster": "watch.roster",
    "journal.tail": "watch.tail",
    "journal.versions": "ledger.preconditions",
    "packing": "memory.packing",
    "queues.line": "queues.dealer",
    "queues.scheduler": "ledger.scheduler",
    "store.batching": "store.cassandra.batching",
    "store.cluster": "store.cassandra.cluster",
    "store.connection": "store.cassandra.connection",
    "store.datacenters": "store.cassandra.datacenters",
    "store.framing": "store.cassandra.framing",
    "store.isolating": "store.cassandra.isolating",
    "store.migrations": "store.cassandra.migrations",
    "store.ranges": "store.cassandra.ranges",
    "store.scanning": "store.cassandra.range_reader",
    "store.session": "store.cassandra.session",
    "store.sqlite_engine": "store.sqlite.engine",
    "store.sqlite_file": "store.sqlite.files",
    "store.sqlite_statements": "store.sqlite.statements",
    "tracking.backfill": "tracking.index.backfill",
    "tracking.batches": "tracking.api.batches",
    "tracking.catalog": "tracking.index.catalog",
    "tracking.definitions": "tracking.index.definitions",
    "tracking.finder": "tracking.search.finder",
    "tracking.grants": "tracking.search.grants",
    "tracking.history": "tracking.index.value_days",
    "tracking.indexing": "tracking.index.declared",
    "tracking.keys": "tracking.index.keys",
    "tracking.labels": "tracking.search.labels",
    "tracking.lines": "tracking.entities.lines",
    "tracking.operations": "tracking.api.operations",
    "tracking.planning": "tracking.search.plan",
    "tracking.query": "tracking.search.query",
    "tracking.repair": "tracking.index.repair",
    "tracking.retiring": "tracking.index.retire",
    "tracking.routes": "tracking.api.routes",
    "tracking.scanning": "tracking.search.scanner",
    "tracking.shapes": "tracking.api.shapes",
    "tracking.sweep": "followers.sweep",
    "tracking.values": "tracking.index.key_text",
    "tracking.writing": "tracking.index.effects",
    "transfer.lines": "transfer.envelope",
    "web.delivery": "web.large_replies",
    "web.operation": "web.probes",
    "workers": "processes",
}
"""Each old path, with the modules that have its names."""

_PREFIX = "activity_service."


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = [_PREFIX + each for each in MOVED[module.__name__.removeprefix(_PREFIX)].split()]
        warnings.warn(f"{module.__name__} has moved to {', '.join(homes)}", DeprecationWarning, stacklevel=2)
        for home in map(importlib.import_module, homes):
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})
