from activity_service.ledger.tables import ledger_table
from activity_service.store import Table

WEBHOOK = ledger_table("webhook", "name")
DELIVERY = Table(
    "delivery",
    partition={"webhook": str, "hour": int},
    clustering={"recency": int, "id": str},
    values={"document": str},
)
DELIVERY_TIMER = Table(
    "delivery_timer", partition={"webhook": str}, clustering={"due": int, "id": str}, values={"stamp": int}
)
MONITOR = ledger_table("monitor", "name")
MONITOR_INDEX = Table(
    "monitor_index", partition={"listing": str}, clustering={"due": int, "name": str}, values={"stamp": int}
)
MONITOR_RUN = Table("monitor_run", partition={"monitor": str}, clustering={"recency": int}, values={"uuid": str})

TABLES = (WEBHOOK, DELIVERY, DELIVERY_TIMER, MONITOR, MONITOR_INDEX, MONITOR_RUN)
