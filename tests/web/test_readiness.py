from tests.support.faults import FaultyStore


async def test_instance_that_can_read_but_not_write_is_not_ready(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    faulty.fail("write", "journal")
    assert [(await api.get("/readyz")).status for _ in range(2)] == [503, 200]
