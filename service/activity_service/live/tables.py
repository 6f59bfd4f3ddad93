from activity_service.ledger.tables import ledger_table
from activity_service.store import Table

VALUE = ledger_table("named_value", "name")
INSTANCE = Table("live_instance", partition={"id": str}, clustering={}, values={"seen": int}, common=True)

_SPAN = {"instance": str, "began": int, "ended": int, "reason": str, "expires": int}
_CONNECTION = {"user_id": str, "transport": str, **_SPAN}
_SUBSCRIPTION = {"topic": str, "connection": str, **_SPAN}
_NEWEST_FIRST = {"recency": int, "id": str}

CONNECTION = Table("connection", partition={"id": str}, clustering={}, values=_CONNECTION)
CONNECTION_BY_USER = Table("connection_by_user", partition={"owner": str}, clustering=_NEWEST_FIRST, values=_CONNECTION)
SUBSCRIPTION_BY_TOPIC = Table(
    "subscription_by_topic", partition={"owner": str}, clustering=_NEWEST_FIRST, values=_SUBSCRIPTION
)
SUBSCRIPTION_BY_CONNECTION = Table(
    "subscription_by_connection", partition={"owner": str}, clustering=_NEWEST_FIRST, values=_SUBSCRIPTION
)

TABLES = (VALUE, INSTANCE, CONNECTION, CONNECTION_BY_USER, SUBSCRIPTION_BY_TOPIC, SUBSCRIPTION_BY_CONNECTION)
