"""The embedded store. `store` runs the `engine` in threads, and `statements` imitate Cassandra in SQL."""

from activity_service.store.sqlite.store import SqliteStore

__all__ = ["SqliteStore"]
