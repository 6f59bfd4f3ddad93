from activity_service.tracking.tables import REQUEST_INDEX
from tests.support.waiting import eventually
from tests.tracking.calls import create, find, keys, listing, path, read, stored, update

INDEX = "entity.type,entity.name,entity.options,state"
OPTIONS = ["vacuum", "analyze", "re-cluster"]
MAINTENANCE = {
    "uuid": "0b9d7c52-41e6-4f3a-9c08-d27a5e6b1f44",
    "task_id": "nightly-3",
    "display_message": "Queued",
    "data": {"indices": [INDEX, "state"], "entity": {"type": "Postgres", "name": "ams02pg007", "options": OPTIONS}},
}
ENTITY = {"entity.type": "Postgres", "entity.name": "ams02pg007", "entity.options": "vacuum"}


async def check_state(api, store, state):
    expected = sorted(
        [("state", f"{state}\0"), *((INDEX, f"Postgres\0ams02pg007\0{each}\0{state}\0") for each in OPTIONS)]
    )

    async def index_holds_exactly_its_keys():
        stored = [(row["key_name"], row["key_value"]) async for row in store.walk_all(REQUEST_INDEX)]
        return sorted(stored) == [(",task", f"{MAINTENANCE['task_id']}\0"), *expected]

    found = [MAINTENANCE["uuid"]]
    assert await find(api, ENTITY | {"in_flight": "true"}) == (found if state < 2 else [])
    assert await find(api, ENTITY | {"state": state}) == found
    assert await keys(api, MAINTENANCE) == expected
    await eventually(index_holds_exactly_its_keys)


async def test_four_keys_follow_a_request_through_its_states_and_a_restart(spawn, store):
    api = await spawn()
    await create(api, **MAINTENANCE)
    await check_state(api, store, 0)
    for state in (1, 2):
        record = await update(api, MAINTENANCE, state=state)
        await check_state(api, store, state)
    await api.kill()

    api = await spawn()
    await check_state(api, store, 2)
    assert stored(await read(api, record)) == stored(record)
    assert [each["state"] for each in await listing(api, path(record) + "/history")] == [0, 1, 2]


async def test_deleted_request_leaves_no_key_in_the_index(api, store):
    await api.delete(path(await create(api, **MAINTENANCE, timeout=600)))

    async def index_is_empty():
        return not [row async for row in store.walk_all(REQUEST_INDEX)]

    await eventually(index_is_empty)
