import asyncio

import pytest

from tests.tracking.calls import (
    REQUESTS,
    answer,
    create,
    find,
    fresh,
    indexed,
    keys,
    listing,
    moment,
    path,
    read,
    refusal,
    stored,
    update,
)


async def test_put_and_patch_keep_the_fields_not_sent(api):
    for send in (api.put, api.patch):
        before = await create(api, task_id="t", method="GET", body=[1], state=1, progress=5, data={"kept": 1})
        after = answer(await send(path(before), json={"display_message": "Copying"}))
        assert (after["display_message"], after["version"]) == ("Copying", before["version"] + 1)
        assert moment(after["updated"]) > moment(before["updated"])
        assert after["data"]["kept"] == 1
        for name in ("task_id", "method", "body", "state", "progress", "created", "started"):
            assert after[name] == before[name], name


async def test_data_merges_objects_replaces_arrays_and_removes_nulls(api):
    record = await create(api, data={"host": {"name": "a", "rack": 4, "old": 1}, "tags": [1, 2], "gone": 1, "s": 1})
    patch = {"host": {"name": "b", "old": None}, "tags": [3], "gone": None, "s": {"x": 1, "y": None}}
    data = (await update(api, record, data=patch))["data"]
    del data["lastUpdated"]
    assert data == {"host": {"name": "b", "rack": 4}, "tags": [3], "s": {"x": 1}}


async def test_headers_and_body_are_replaced_whole(api):
    record = await create(api, headers={"A": "1"}, body={"a": 1})
    record = await update(api, record, headers={"B": "2"}, body={"b": 2})
    assert (record["headers"], record["body"]) == ({"B": "2"}, {"b": 2})


async def test_index_definitions_accumulate(api):
    for name in ("indices", "foreignKeys"):
        record = await create(api, data={name: "a", "a": 1, "b": 2})
        for sent in (["b"], [], "a", [" b "]):
            record = await update(api, record, data={name: sent})
        assert record["data"][name] == ["a", "b"]
        assert await keys(api, record) == [("a", "1\0"), ("b", "2\0"), ("state", "0\0")]


async def test_null_drops_the_index_definitions(api):
    record = await indexed(api, "a", a=1)
    await update(api, record, data={"indices": None})
    assert await keys(api, record) == [("state", "0\0")]


async def test_last_updated_is_set_unless_the_update_supplies_a_new_one(api):
    record = await create(api)
    assert (await update(api, record, data={"lastUpdated": "mine"}))["data"]["lastUpdated"] == "mine"
    echoed = await update(api, record, data={"lastUpdated": "mine"})
    silent = await update(api, record, progress=1)
    assert moment(record["created"]) < moment(echoed["data"]["lastUpdated"]) < moment(silent["data"]["lastUpdated"])


async def test_record_can_be_read_edited_and_put_back(api):
    record = await create(api, exclusive="a", timeout=600, ttl=60, data={"indices": ["a,absent"], "a": fresh()})
    for edit in ({"progress": 10}, {"state": 1}, {"state": 2}, {}):
        edited = await update(api, record, **(await read(api, record) | edit))
        assert edit.items() <= edited.items()
        assert (edited["created"], edited["deadline"]) == (record["created"], record["deadline"])
    assert edited["version"] == record["version"] + 3


async def test_fixed_fields_may_be_repeated_but_not_changed(api):
    record = await create(api, created="2026-03-01T12:00:00Z", exclusive="a", data={"a": fresh(), "b": 1})
    await update(api, record, uuid=record["uuid"].upper(), created="2026-03-01T07:00:00-05:00", exclusive="a")
    for name, value in {"uuid": fresh(), "created": "2026-03-02T12:00:00Z", "exclusive": "b"}.items():
        refusal(await api.put(path(record), json={name: value}), naming=name)
    refusal(await api.put(path(await create(api, data={"a": 1})), json={"exclusive": "a"}), naming="exclusive")


async def test_refused_update_changes_nothing(api):
    record = await indexed(api, "a", a=1)
    for bad in ({"colour": "red"}, {"data": {"a": {"b": 1}}}, {"result": 1}, {"data": {"indices": [7]}}):
        refusal(await api.put(path(record), json={"state": 1, "progress": 50} | bad))
    assert stored(await read(api, record)) == stored(record)


async def test_if_match_guards_an_update(api):
    record = await create(api)
    tag = (await api.get(path(record))).headers["ETag"]
    assert tag == f'"{record["version"]}"'
    answer(await api.put(path(record), json={"progress": 1}, headers={"If-Match": tag}))
    for send in (api.put, api.patch):
        refusal(await send(path(record), json={"progress": 2}, headers={"If-Match": tag}), 412, naming="If-Match")
    latest = await api.get(path(record))
    assert latest.json["progress"] == 1
    for match in (f"{tag}, {latest.headers['ETag']}", "*"):
        answer(await api.put(path(record), json={"progress": 3}, headers={"If-Match": match}))


async def test_one_of_many_updates_with_the_same_if_match_wins(api):
    record = await create(api)
    guard = {"If-Match": f'"{record["version"]}"'}
    replies = await asyncio.gather(*(api.put(path(record), json={"progress": n}, headers=guard) for n in range(8)))
    assert sorted(reply.status for reply in replies) == [200] + [412] * 7


async def test_unknown_request_is_not_found(api):
    route = f"{REQUESTS}/{fresh()}"
    for send in (api.put, api.patch):
        refusal(await send(route, json={"state": 1}), 404)
    for suffix in ("", "/keys", "/history"):
        refusal(await api.get(route + suffix), 404)


async def test_delete_removes_the_request_with_its_keys_and_history(api):
    record = await indexed(api, "a", a=(value := fresh()))
    reply = await api.delete(path(record))
    assert (reply.status, reply.body) == (204, b"")
    for suffix in ("", "/keys", "/history"):
        refusal(await api.get(path(record) + suffix), 404)
    refusal(await api.put(path(record), json={"state": 1}), 404)
    assert await find(api, {"a": value}) == []


async def test_deleted_uuid_starts_afresh_and_does_not_match_an_old_etag(api):
    old = await create(api, data={"old": 1})
    await update(api, old, state=2)
    await api.delete(path(old))
    new = await create(api, uuid=old["uuid"], task_id="second life")
    assert (new["state"], "old" in new["data"]) == (0, False)
    assert len(await listing(api, path(new) + "/history")) == 1
    refusal(await api.put(path(new), json={}, headers={"If-Match": f'"{old["version"]}"'}), 412)


async def test_history_keeps_each_state_change_and_the_latest_fifty_versions(api):
    versions = [await create(api, display_message="Queued")]
    for step in range(58):
        versions.append(await update(api, versions[0], state=int(step >= 2), progress=step, display_message=f"{step}"))
    history = await listing(api, path(versions[0]) + "/history", {"limit": 20})
    assert history == [
        {"time": each["updated"], "by": None}
        | {name: each.get(name) for name in ("version", "state", "display_message", "progress")}
        for each in (versions[0], versions[3], *versions[-50:])
    ]


async def test_renewals_push_no_message_out_of_the_history(api):
    record = await create(api, display_message="one")
    for fields in ({"display_message": "two"}, {"display_message": "three"}, *[{}] * 55):
        await update(api, record, **fields)
    history = await listing(api, f"{path(record)}/history")
    assert [each["display_message"] for each in history] == ["one", "two", *["three"] * 51]


@pytest.mark.parametrize("paths", ["lastUpdated", "host,data.lastUpdated", "lastUpdated.by"])
async def test_entity_that_each_update_would_change_is_refused(api, paths):
    sent = {"exclusive": paths, "data": {"host": "db1", "lastUpdated": {"by": "ann"} if "by" in paths else "x"}}
    refusal(await api.post(REQUESTS, json=sent), naming="changes with each update")


async def test_request_can_end_though_the_time_of_the_update_would_make_too_many_keys(api):
    data = {"indices": ["lastUpdated,a,b"], "lastUpdated": [], "a": [*range(40)], "b": [*range(40)]}
    assert (await update(api, await create(api, data=data), state=2, outcome="canceled"))["status"] == "canceled"
