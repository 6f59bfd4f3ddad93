"""The narrow storage interface that every feature is written against, and its two engines."""

from activity_service.store.base import (
    Bound,
    Delete,
    Key,
    Mutation,
    Partitions,
    Put,
    Row,
    Store,
    Swap,
    Table,
    Value,
)

__all__ = ["Bound", "Delete", "Key", "Mutation", "Partitions", "Put", "Row", "Store", "Swap", "Table", "Value"]
