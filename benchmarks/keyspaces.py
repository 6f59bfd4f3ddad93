"""Drops a keyspace that a benchmark or a test made. Each of its tables takes some of the node's heap."""

from activity_service.store.address import CassandraAddress, parse_address
from activity_service.store.cassandra.session import Session


async def drop_keyspace(url: str, timeout: float) -> None:
    address = parse_address(url)
    assert isinstance(address, CassandraAddress)
    session = await Session.connect(address, wait=0)
    try:
        await session.execute(f"DROP KEYSPACE IF EXISTS {address.keyspace}", timeout=timeout)
    finally:
        await session.close()
