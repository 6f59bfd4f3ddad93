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
SHARD_LEASE = Table(
    "shard_lease",
    partition={"shard": int},
    clustering={},
    values={"ticket": str, "holder": str, "until": int, "checkpoints": str},
    guard="ticket",
)
MEMBER = Table("member", partition={"role": str}, clustering={"id": str}, values={"until": int})

TABLES = (JOURNAL, JOURNAL_GAP, SHARD_LEASE, MEMBER)


def ledger_table(name: str, key: str) -> Table:
    """The shape of every table that a `Ledger` keeps."""
    values = {"write_id": str, "stamp": int, "version": int, "lineage": str, "document": str}
    return Table(name, partition={key: str}, clustering={}, values=values, guard="write_id")


def lock_table(name: str, *key: str) -> Table:
    """The shape of every table that `Locks` keeps."""
    values = {"ticket": str, "holder": str, "basis": str, "taken": int}
    return Table(name, partition=dict.fromkeys(key, str), clustering={}, values=values, guard="ticket")
