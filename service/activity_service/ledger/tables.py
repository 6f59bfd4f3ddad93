from activity_service.store import Table


def ledger_table(name: str, key: str) -> Table:
    """The shape of every table that a `Ledger` keeps."""
    values = {"write_id": str, "stamp": int, "version": int, "lineage": str, "document": str}
    return Table(name, partition={key: str}, clustering={}, values=values, guard="write_id")


def lock_table(name: str, *key: str) -> Table:
    """The shape of every table that `Locks` keeps."""
    values = {"ticket": str, "holder": str, "basis": str, "taken": int}
    return Table(name, partition=dict.fromkeys(key, str), clustering={}, values=values, guard="ticket")
