from activity_service.store import Table

JOURNAL = Table(
    "journal",
    partition={"shard": int, "minute": int},
    clustering={"stamp": int, "write_id": str},
    values={"kind": str, "subject": str, "note": str, "committed": bool, "audit": str},
    common=True,
)
JOURNAL_GAP = Table(
    "journal_gap", partition={"id": int}, clustering={"since": int, "shard": int}, values={"until": int}, common=True
)

AUDIT = Table(
    "audit", partition={"trail": str, "day": int}, clustering={"recency": int, "id": str}, values={"document": str}
)

TABLES = (JOURNAL, JOURNAL_GAP, AUDIT)
