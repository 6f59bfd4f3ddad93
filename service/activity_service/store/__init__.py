"""The narrow storage interface that every feature is written against, and its two engines.

The interface: `base`, `formats`. One namespace's view: `namespaced`.
Opening a store: `address`, `opening`. The engines: `cassandra`, `sqlite`. For both: `clauses`, `grouping`, `refusals`.
"""

from activity_service.store.base import (
    WHOLE,
    Bound,
    Delete,
    Key,
    Listed,
    Mutation,
    Partitions,
    Put,
    Row,
    Store,
    Swap,
    Table,
    TablePart,
    Tables,
    Transaction,
    Value,
)

__all__ = [
    "WHOLE",
    "Bound",
    "Delete",
    "Key",
    "Listed",
    "Mutation",
    "Partitions",
    "Put",
    "Row",
    "Store",
    "Swap",
    "Table",
    "TablePart",
    "Tables",
    "Transaction",
    "Value",
]
