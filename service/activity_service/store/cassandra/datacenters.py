"""Keeps all instances of a store in one datacenter. In two, an entity could have a holder in each."""

from collections.abc import Collection

from activity_service.errors import SetupError, quoted
from activity_service.store.address import CassandraAddress
from activity_service.store.cassandra.session import Session


async def join_datacenter(session: Session, address: CassandraAddress) -> str | None:
    """Move the session to the datacenter that the store has recorded, and return that. None if it has none yet."""
    replicated = await _replicated_in(session, address.keyspace)
    if replicated and session.datacenter not in replicated and not address.datacenter:
        await session.move_to(replicated[0])  # Where the keyspace has no replicas, not even the record can be read.
    known = "SELECT type FROM system_schema.columns WHERE keyspace_name = ? AND table_name = ? AND column_name = ?"
    if not await session.run(known, [address.keyspace, "store_info", "datacenter"]):
        return None
    rows = await session.run(f'SELECT datacenter FROM "{address.keyspace}".store_info WHERE id = 0')
    recorded: str | None = rows[0]["datacenter"] if rows else None
    if recorded and recorded != session.datacenter:
        if address.datacenter:
            raise SetupError(f"{address} is used in datacenter {quoted(recorded)}. Take datacenter= out of the URL.")
        await session.move_to(recorded)
    return recorded


async def require_clear_choice(session: Session, address: CassandraAddress) -> None:
    """For a store that has recorded none: the session's datacenter must not have been picked by chance."""
    hosts = session.cluster.metadata.all_hosts()
    contacted = {host.datacenter for host in hosts if host.address in session.cluster.contact_points}
    check_choice(address, contacted, await _replicated_in(session, address.keyspace))


def check_choice(address: CassandraAddress, contacted: Collection[str], replicated: Collection[str]) -> None:
    usable = sorted(name for name in contacted if not replicated or name in replicated)
    if len(usable) > 1 and not address.datacenter:
        raise SetupError(f"The hosts of {address} are in the datacenters {', '.join(usable)}. Choose with datacenter=.")


async def _replicated_in(session: Session, keyspace: str) -> list[str]:
    """Empty if there is no such keyspace, or if its strategy ignores datacenters."""
    rows = await session.run("SELECT replication FROM system_schema.keyspaces WHERE keyspace_name = ?", [keyspace])
    factors = rows[0]["replication"].items() if rows else ()
    return sorted(name for name, count in factors if name not in ("class", "replication_factor") and count != "0")
