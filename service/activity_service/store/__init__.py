"""The narrow storage interface that every feature is written against, and its two engines.

The interface: `base`, `formats`. Opening a store: `address`, `opening`. The engines: `cassandra`, `sqlite`.
For both: `clauses`, `grouping`, `refusals`.
"""

from activity_service.store.base import (
    WHOLE,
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
    TablePart,
    Value,
)

__all__ = [
    "WHOLE",
    "Bound",
    "Delete",
    "Key",
    "Mutation",
    "Partitions",
    "Put",
    "Row",
    "Store",
    "Swap",
    "Table",
    "TablePart",
    "Value",
]
