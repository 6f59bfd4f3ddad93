from activity_service.store import Listed, Table

ALL, DUE = "all", "due"


def ledger_table(name: str, key: str, listed: Listed = Listed.NOWHERE) -> Table:
    """The shape of every table that a `Ledger` keeps."""
    values = {"write_id": str, "stamp": int, "version": int, "lineage": str, "document": str}
    return Table(name, partition={key: str}, clustering={}, values=values, guard="write_id", listed=listed)


def lock_table(name: str, *key: str) -> Table:
    """The shape of every table that `Locks` keeps."""
    values = {"ticket": str, "holder": str, "basis": str, "taken": int}
    return Table(name, partition=dict.fromkeys(key, str), clustering={}, values=values, guard="ticket")


def schedule_table(name: str) -> Table:
    """The shape of every index that a `Scheduler` keeps."""
    clustering = {"due": int, "name": str}
    return Table(name, partition={"listing": str}, clustering=clustering, values={"stamp": int}, pooled=(DUE, "name"))
