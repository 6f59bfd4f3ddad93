from activity_service.store import Table

SHARE = Table(
    "statistic_share", partition={"minute": int}, clustering={"shard": int}, values={"counts": str}, common=True
)
STATISTIC = Table(
    "statistic", partition={"queue": str, "step": str, "period": int}, clustering={"start": int}, values={"counts": str}
)

TABLES = (SHARE, STATISTIC)
