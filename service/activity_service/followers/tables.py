from activity_service.store import Table

SHARD_LEASE = Table(
    "shard_lease",
    partition={"shard": int},
    clustering={},
    values={"ticket": str, "holder": str, "until": int, "checkpoints": str},
    guard="ticket",
    common=True,
)


MEMBER = Table(
    "member", partition={"role": str}, clustering={"id": str}, values={"until": int, "format": int}, common=True
)
AWAKE = Table("awake", partition={"id": int}, clustering={"namespace": str, "period": int}, values={}, common=True)

TABLES = (SHARD_LEASE, MEMBER, AWAKE)
