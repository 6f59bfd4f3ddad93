from activity_service.ledger.tables import ledger_table, schedule_table
from activity_service.store import Listed, Table

WEBHOOK = ledger_table("webhook", "name", Listed.OUTSIDE_DEFAULT)
DELIVERY = Table(
    "delivery",
    partition={"webhook": str, "hour": int},
    clustering={"recency": int, "id": str},
    values={"document": str},
)
DELIVERY_TIMER = Table(
    "delivery_timer", partition={"webhook": str}, clustering={"due": int, "id": str}, values={"stamp": int}
)
MONITOR = ledger_table("monitor", "name", Listed.OUTSIDE_DEFAULT)
MONITOR_INDEX = schedule_table("monitor_index")
MONITOR_RUN = Table("monitor_run", partition={"monitor": str}, clustering={"recency": int}, values={"uuid": str})

TABLES = (WEBHOOK, DELIVERY, DELIVERY_TIMER, MONITOR, MONITOR_INDEX, MONITOR_RUN)
