from activity_service.ledger.tables import ledger_table, lock_table
from activity_service.store import Table

DEADLINE = ",deadline"

REQUEST = ledger_table("request", "uuid")
REQUEST_INDEX = Table(
    "request_index",
    partition={"key_name": str, "state": int, "shard": int, "day": int},
    clustering={"key_value": str, "recency": int, "uuid": str, "expires": int},
    values={"stamp": int},
    pooled=(DEADLINE, "uuid"),
)
INDEX_NAME = Table("index_name", partition={"kind": str}, clustering={"key_name": str}, values={"stamp": int})
INDEX_DAY = Table("index_day", partition={"key_name": str}, clustering={"day": int}, values={"stamp": int})
ENTITY_LOCK = lock_table("entity_lock", "key_name", "key_value")
INDEX_HISTORY = Table(
    "index_history",
    partition={"prefix": str},
    clustering={"recency": int, "shard": int, "expiry": int},
    values={"stamp": int},
)

INDEX_SIZE = Table(
    "index_size", partition={"key_name": str, "period": int}, clustering={"shard": int}, values={"size": int}
)

SLOTS = ledger_table("slot_holder", "name")

TABLES = (SLOTS, INDEX_HISTORY, REQUEST, REQUEST_INDEX, INDEX_NAME, INDEX_DAY, INDEX_SIZE, ENTITY_LOCK)
