from activity_service.ledger.tables import ledger_table, schedule_table
from activity_service.store import Listed

TRIGGER = ledger_table("queue_trigger", "name")
TRIGGER_INDEX = schedule_table("trigger_index")
PAUSE = ledger_table("queue_pause", "name", Listed.OUTSIDE_DEFAULT)

LIMITS = ledger_table("queue_limit", "name", Listed.EVERYWHERE)
PERMITS = ledger_table("queue_permit", "name")

TABLES = (TRIGGER, TRIGGER_INDEX, PAUSE, PERMITS)
