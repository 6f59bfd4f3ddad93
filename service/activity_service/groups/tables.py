from activity_service.store import Table

MEMBER = Table(
    "group_member",
    partition={"life": str},
    clustering={"born": int, "uuid": str},
    values={"write_id": str, "ending": str, "status": str, "had_secrets": bool},
)
TALLY = Table("group_tally", partition={"life": str}, clustering={"start": int}, values={"counts": str})
CHORE = Table(
    "group_chore", partition={"shard": int}, clustering={"life": str}, values={"stamp": int}, pooled=(None, "life")
)

TABLES = (MEMBER, TALLY, CHORE)
