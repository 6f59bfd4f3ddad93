from dataclasses import replace

from activity_service.ledger.tables import ledger_table
from activity_service.store import Table

_MARK = {"active": bool, "stamp": int}

INBOX = Table(
    "post_inbox",
    partition={"shard": int},
    clustering={"due": int, "id": str},
    values={"document": str},
    pooled=(None, "id"),
)
POST = Table("post", partition={"id": str}, clustering={}, values={"status": str, "reason": str, "document": str})
FEED_ENTRY = Table(
    "feed_entry", partition={"feed": str}, clustering={"recency": int, "post": str}, values={"document": str}
)
FEED_READER = Table("feed_reader", partition={"source": str}, clustering={"reader": str}, values=_MARK)
CONTROL = Table("feed_control", partition={"feed": str}, clustering={"site": str, "app": str}, values=_MARK)
CONTROL_INDEX = Table("feed_control_index", partition={"site": str, "app": str}, clustering={"feed": str}, values=_MARK)
SITE = ledger_table("site", "id")
TEMPLATE = ledger_table("summary_template", "name")

TABLES = (INBOX, POST, FEED_ENTRY, FEED_READER, CONTROL, CONTROL_INDEX, SITE, TEMPLATE)

# The same tables, for reads that need only the keys.
INBOX_KEYS = replace(INBOX, values={})
FEED_ENTRY_KEYS = replace(FEED_ENTRY, values={})
