from activity_service.ledger.tables import ledger_table
from activity_service.store import Listed

# These have no tables of their own. Their rows are in `listed_record`.
NAMESPACE = ledger_table("namespace", "name", Listed.EVERYWHERE)
KEY = ledger_table("key", "name", Listed.EVERYWHERE)
ROLE = ledger_table("role", "name", Listed.EVERYWHERE)
SIGNING_SECRET = ledger_table("signing_secret", "name", Listed.EVERYWHERE)
