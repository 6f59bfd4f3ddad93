from dataclasses import replace

from activity_service.ledger.tables import ledger_table
from activity_service.store import Table

LOG = ledger_table("request_log", "life")
CHUNK = Table("log_chunk", partition={"life": str}, clustering={"last": int}, values={"size": int, "document": str})
CALL = Table("log_call", partition={"life": str}, clustering={"id": str}, values={})

TABLES = (LOG, CHUNK, CALL)

# For reads that need no lines.
LOG_KEYS = replace(LOG, values={"write_id": str}, guard=None)
CHUNK_SIZES = replace(CHUNK, values={"size": int})
