from activity_service.store import Table

JOURNAL = Table(
    "journal",
    partition={"shard": int, "minute": int},
    clustering={"stamp": int, "write_id": str},
    values={"kind": str, "subject": str, "note": str, "committed": bool},
)
JOURNAL_GAP = Table(
    "journal_gap", partition={"id": int}, clustering={"since": int, "shard": int}, values={"until": int}
)

TABLES = (JOURNAL, JOURNAL_GAP)
