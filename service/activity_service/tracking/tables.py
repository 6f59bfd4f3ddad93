from activity_service.journal.tables import ledger_table
from activity_service.store import Table

REQUEST = ledger_table("request", "uuid")
REQUEST_INDEX = Table(
    "request_index",
    partition={"key_name": str, "state": int, "shard": int, "day": int},
    clustering={"key_value": str, "recency": int, "uuid": str, "expires": int},
    values={"stamp": int},
)
INDEX_NAME = Table("index_name", partition={"kind": str}, clustering={"key_name": str}, values={"stamp": int})
INDEX_DAY = Table("index_day", partition={"key_name": str}, clustering={"day": int}, values={"stamp": int})
ENTITY_LOCK = Table(
    "entity_lock",
    partition={"key_name": str, "key_value": str},
    clustering={},
    values={"ticket": str, "holder": str, "basis": str, "taken": int},
    guard="ticket",
)

TABLES = (REQUEST, REQUEST_INDEX, INDEX_NAME, INDEX_DAY, ENTITY_LOCK)
