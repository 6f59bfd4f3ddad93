from tests.tracking.calls import (
    REQUESTS,
    create,
    find,
    fresh,
    indexed,
    keys,
    listing,
    path,
    refusal,
    update,
    uuids,
)


async def test_keys_are_each_parts_value_followed_by_nul(api):
    for definition, data, name, expected in (
        ("a,b", {"a": [1, 2], "b": ["x", "y"]}, "a,b", ["1|x|", "1|y|", "2|x|", "2|y|"]),
        (" a , state,b ", {"a": "x", "b": "y"}, "a,state,b", ["x|0|y|"]),
        ("a", {"a": [0, False, "", True]}, "a", ["0|", "false|", "|", "true|"]),
        ("a", {"a": [1.0, 1, "1", 2.5, 10**30 + 1]}, "a", ["1|", "2.5|", f"{10**30 + 1}|"]),
        ("a", {"a": ["e\u0301", "\u00e9", "\u00c9"]}, "a", ["\u00e9|", "\u00c9|"]),
        ("a", {"a": [["x", None], ["y"]]}, "a", ["x|", "y|"]),
        ("disks.name", {"disks": [{"name": "c"}, {"size": 1}, {"name": ["d"]}]}, "disks.name", ["c|", "d|"]),
        ("a.b", {"a.b": 1}, "a.b", ["1|"]),
        ("a.b", {"a.b": 1, "a": {"b": 2}}, "a.b", ["1|", "2|"]),
        ("a,b", {"a": "x"}, "a,b", ["x||"]),
        ("a,state,b", {"a": "x", "b": [], "state": "ohio"}, "a,state,b", ["x|0||"]),
        ("data.state", {"state": "ohio"}, "data.state", ["ohio|"]),
    ):
        record = await indexed(api, definition, **data)
        wanted = [("state", "0\0"), *((name, value.replace("|", "\0")) for value in expected)]
        assert await keys(api, record) == sorted(wanted), (definition, data)


async def test_keys_are_listed_with_readable_parts(api):
    record = await create(api, data={"indices": "a,b", "a": "north", "b": "east"})
    key = next(key for key in await listing(api, path(record) + "/keys", {"limit": 1}) if key["key_name"] == "a,b")
    parts = key["parts"]
    assert list(parts.values() if isinstance(parts, dict) else parts) == ["north", "east"]


async def test_every_request_has_the_state_index_once(api):
    for record in (await create(api, timeout=600), await indexed(api, "state", "state")):
        assert await keys(api, record) == [("state", "0\0")]


async def test_part_falls_back_to_the_records_field_unless_prefixed(api):
    for name in ("task_id", "method", "url"):
        own, shadow = fresh(), fresh()
        record = await create(api, data={"indices": [name, f"data.{name}"]}, **{name: own})
        assert await find(api, {name: own}) == [record["uuid"]]
        assert await find(api, {f"data.{name}": own}) == []
        await update(api, record, data={name: shadow})
        assert await find(api, {name: own}) == [record["uuid"]] * (name == "task_id")  # That one needs no index.
        assert await find(api, {name: shadow}) == await find(api, {f"data.{name}": shadow}) == [record["uuid"]]


async def test_outcome_is_keyed_at_completion(api):
    record = await indexed(api, "a,outcome", a=(value := fresh()))
    await update(api, record, state=2, outcome="canceled")
    assert await find(api, {"a": value, "outcome": "canceled"}) == [record["uuid"]]


async def test_part_named_like_a_query_option_needs_the_prefix(api):
    for name in ("limit", "cursor", "in_flight", "created_after", "created_before"):
        refusal(await api.post(REQUESTS, json={"data": {"indices": [name], name: 1}}), naming=f"data.{name}")
        record = await indexed(api, f"data.{name}", **{name: (value := fresh())})
        assert await find(api, {f"data.{name}": value}) == [record["uuid"]]


async def test_part_without_a_value_is_found_only_by_the_parts_before_it(api):
    value = fresh()
    lacking = [await indexed(api, "a,b", a=value, **data) for data in ({}, {"b": None}, {"b": []})]
    empty = await indexed(api, "a,b", a=value, b="")
    assert all(len(record["warnings"]) == 1 for record in lacking)
    assert not empty.get("warnings")
    assert sorted(await find(api, {"a": value})) == sorted(uuids([*lacking, empty]))
    for condition in ({"b": ""}, {"b[lte]": "z"}, {"b[gte]": ""}):
        assert await find(api, {"a": value} | condition) == [empty["uuid"]], condition


async def test_index_has_no_key_until_its_first_part_has_a_value(api):
    record = await indexed(api, "state,region,b", b=1)
    assert await keys(api, record) == [("state", "0\0")]
    assert "region" in record["warnings"][0]
    record = await update(api, record, data={"region": "eu"})
    assert await keys(api, record) == [("state", "0\0"), ("state,region,b", "0\0eu\0001\0")]
    assert not record.get("warnings")


async def test_keys_follow_an_indexed_value(api):
    old, kept, new = fresh(), fresh(), fresh()
    record = await indexed(api, "a", a=[old, kept])
    for values in ([kept, new], [old], None):
        await update(api, record, data={"a": values})
        for value in (old, kept, new):
            assert await find(api, {"a": value}) == ([record["uuid"]] if value in (values or []) else [])


async def test_object_or_nul_is_refused_only_where_indexed(api):
    for value in ({"x": 1}, {}, [{"x": 1}], "a\0b", ["fine", "\0"]):
        refusal(await api.post(REQUESTS, json={"data": {"indices": ["owner"], "owner": value}}), naming="owner")
        assert (await create(api, data={"owner": value}))["data"]["owner"] == value


async def test_malformed_definitions_are_refused(api):
    for name in ("indices", "foreignKeys"):
        for declared in (7, {"a": 1}, [7], [["a"]], [None], [""], ["a,,b"], [",a"], ["a\0"]):
            refusal(await api.post(REQUESTS, json={"data": {name: declared}}), naming=name)


async def test_related_lists_requests_whose_foreign_key_is_the_uuid(api):
    parent = await create(api)
    uuid = parent["uuid"]
    children = [
        await create(api, data={"foreignKeys": ["parent"], "parent": uuid}),
        await create(api, state=2, data={"foreignKeys": "after.id", "after": [{"id": fresh()}, {"id": uuid.upper()}]}),
        await create(api, data={"foreignKeys": ["parent", "root"], "parent": uuid, "root": uuid}),
    ]
    await indexed(api, "parent", parent=uuid)
    route = path(parent) + "/related"
    assert sorted(uuids(await listing(api, route, {"limit": 2}))) == sorted(uuids(children))
    await update(api, children[0], data={"parent": fresh()})
    await api.delete(path(children[1]))
    assert uuids(await listing(api, route)) == [children[2]["uuid"]]


async def test_index_names_in_use_are_listed_once(api):
    data = {"indices": ["shelf, row"], "foreignKeys": ["crate"], "shelf": 1, "row": 1, "crate": fresh()}
    await create(api, data=data, timeout=600)
    await create(api, data=data, state=2)
    names = await listing(api, "/v1/indices", {"limit": 2})
    assert [names.count(name) for name in ("shelf,row", "crate", "state")] == [1, 1, 1]
    assert not any(name.startswith(",") for name in names)
