"""The production store.

`store` has its operations. Shared statements: `batching`, `isolating`. Scans: `range_reader`, `ranges`.
The driver: `session`, `cluster`, `connection`, `framing`. Setting up: `migrations`, `datacenters`.
"""

from activity_service.store.cassandra.store import CassandraStore

__all__ = ["CassandraStore"]
