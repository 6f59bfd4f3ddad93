import pytest

from activity_service.errors import SetupError
from activity_service.store.address import parse_address
from activity_service.store.cassandra.datacenters import check_choice
from activity_service.store.opening import migrate, open_store
from activity_service.tables import TABLES


@pytest.mark.parametrize("command", [open_store, migrate])
async def test_store_is_used_only_in_the_datacenter_that_it_recorded(cassandra_store, command):
    session, record = cassandra_store.session, "UPDATE store_info SET datacenter = ? WHERE id = 0"
    assert await session.run("SELECT datacenter FROM store_info") == [{"datacenter": session.datacenter}]
    await session.run(record, ["elsewhere"])
    try:
        with pytest.raises(SetupError, match="has no datacenter 'elsewhere'"):
            await command(cassandra_store.url, TABLES)
        with pytest.raises(SetupError, match="is used in datacenter 'elsewhere'"):
            await command(f"{cassandra_store.url}?datacenter={session.datacenter}", TABLES)
    finally:
        await session.run(record, [session.datacenter])


def test_hosts_of_two_datacenters_need_a_choice_unless_only_one_has_replicas():
    address, both = parse_address("cassandra://a,b/activity"), {"east", "west"}
    for replicated in ([], ["east", "west"]):
        with pytest.raises(SetupError, match="datacenters east, west"):
            check_choice(address, both, replicated)
    check_choice(address, both, ["west"])
    check_choice(parse_address("cassandra://a,b/activity?datacenter=west"), both, [])
