import asyncio

from tests.tracking.calls import REQUESTS, answer, create, find, fresh, path, read, refusal, update

REPLACE = {"on_conflict": "replace"}


def job(name="db1", **fields):
    data = {"indices": ["entity.name"], "entity": {"type": "Postgres", "name": name}}
    return {"uuid": fresh(), "exclusive": "entity.type,entity.name", "data": data} | fields


async def holder_met_by(api, sent):
    return refusal(await api.post(REQUESTS, json=sent), 409, "entity_busy")["holder"]


async def test_second_request_for_an_entity_is_refused_and_told_the_holder(api):
    first, second = await create(api, **job()), job()
    assert await holder_met_by(api, second) == first["uuid"]
    await update(api, first, state=1)
    assert await holder_met_by(api, second) == first["uuid"]
    refusal(await api.get(path(second)), 404)
    assert await find(api) == [first["uuid"]]


async def test_entity_is_its_paths_and_values_however_they_are_spelled(api):
    holder = await create(api, exclusive="a.b,c", data={"a": {"b": 1}, "c": "\u00e9"})
    for exclusive, data in (
        (" c , a.b ", {"a": {"b": 1}, "c": "\u00e9"}),
        ("data.c,a.b", {"a.b": [1.0], "c": "e\u0301"}),
    ):
        assert await holder_met_by(api, {"exclusive": exclusive, "data": data}) == holder["uuid"]
    for exclusive, data in (
        ("a.b,c", {"a.b": 1, "c": "\u00c9"}),
        ("c,a.b", {"a.b": "\u00e9", "c": 1}),
        ("a.b", {"a.b": 1, "c": "\u00e9"}),
        ("a.b,d", {"a.b": 1, "d": "\u00e9"}),
    ):
        await create(api, exclusive=exclusive, data=data)


async def test_each_path_needs_exactly_one_value(api):
    for data in ({}, {"host": None}, {"host": []}, {"host": [1, 2]}, {"host": {"a": 1}}):
        refusal(await api.post(REQUESTS, json={"exclusive": "host", "data": data}), naming="host")


async def test_exclusive_that_names_no_entity_is_refused(api):
    for exclusive in ("", " ", "state"):
        refusal(await api.post(REQUESTS, json={"exclusive": exclusive}), naming="exclusive")


async def test_update_cannot_change_the_entity(api):
    record = await create(api, **job())
    for entity in ({"name": "db2"}, {"name": None}, {"name": ["db1", "db2"]}, None):
        refusal(await api.put(path(record), json={"data": {"entity": entity}}), naming="entity.")
    await update(api, record, data={"entity": {"name": "db1", "size": 3}})


async def test_repeat_of_the_holders_post_is_not_a_conflict(api):
    sent = job()
    await create(api, **sent)
    for params in ({}, REPLACE):
        assert answer(await api.post(REQUESTS, json=sent, params=params))["state"] == 0


async def test_replace_cancels_the_holder(api):
    first = answer(await api.post(REQUESTS, json=job(), params=REPLACE), 201)
    second = answer(await api.post(REQUESTS, json=job(), params=REPLACE), 201)
    assert refusal(await api.put(path(first), json={"state": 2}), 409, "already_complete")["outcome"] == "canceled"
    assert await holder_met_by(api, job()) == second["uuid"]
    assert await find(api, {"entity.name": "db1", "in_flight": "true"}) == [second["uuid"]]


async def test_refused_or_repeated_post_replaces_nothing(api):
    old = job()
    await update(api, await create(api, **old), state=2)
    holder = await create(api, **job())
    answer(await api.post(REQUESTS, json=old, params=REPLACE))
    refusal(await api.post(REQUESTS, json=old | {"task_id": "x"}, params=REPLACE), 409, "uuid_in_use")
    refusal(await api.post(REQUESTS, json=job(result=1), params=REPLACE))
    refusal(await api.post(REQUESTS, json=job(), params={"on_conflict": "merge"}), naming="on_conflict")
    assert (await read(api, holder))["state"] == 0


async def test_completion_or_deletion_frees_the_entity_and_an_old_request_never_does(api):
    old = await update(api, await create(api, **job()), state=2)
    holder = await create(api, **job())
    await update(api, old, state=2)
    assert await holder_met_by(api, job()) == holder["uuid"]
    assert (await api.delete(path(old))).status == 204
    assert await holder_met_by(api, job()) == holder["uuid"]
    await api.delete(path(holder))
    await create(api, **job())


async def test_one_of_fifty_simultaneous_posts_wins_and_the_rest_name_it(serve):
    apis = [await serve(), await serve()]
    replies = await asyncio.gather(*(apis[n % 2].post(REQUESTS, json=job()) for n in range(50)))
    assert sorted(reply.status for reply in replies) == [201] + [409] * 49
    winners = [reply.json["uuid"] for reply in replies if reply.status == 201]
    assert [reply.json["holder"] for reply in replies if reply.status == 409] == winners * 49
    assert await find(apis[0]) == winners


async def test_simultaneous_replacements_leave_one_in_flight(serve):
    apis = [await serve(), await serve()]
    replies = await asyncio.gather(*(apis[n % 2].post(REQUESTS, json=job(), params=REPLACE) for n in range(6)))
    assert [reply.status for reply in replies] == [201] * 6
    assert await find(apis[0], {"in_flight": "true"}) == [await holder_met_by(apis[1], job())]
