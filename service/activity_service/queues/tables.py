from activity_service.ledger.tables import ledger_table
from activity_service.store import Table

TRIGGER = ledger_table("queue_trigger", "name")
TRIGGER_INDEX = Table(
    "trigger_index", partition={"listing": str}, clustering={"due": int, "name": str}, values={"stamp": int}
)

PAUSE = ledger_table("queue_pause", "name")

TABLES = (TRIGGER, TRIGGER_INDEX, PAUSE)
