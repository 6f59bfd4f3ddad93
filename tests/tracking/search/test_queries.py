import asyncio

from tests.tracking.calls import REQUESTS, answer, create, find, fresh, indexed, read, refusal, stored, update, uuids


async def test_query_reads_every_index_that_leads_with_its_properties(api):
    data = {"site": fresh(), "rack": 1, "slot": 2}
    leading = ["site,rack", "rack,state,site", "state,site,rack,slot"]
    records = [await indexed(api, name, **data) for name in leading]
    records.append(await indexed(api, *leading, **data))
    await indexed(api, "site,slot,rack", **data)
    await create(api, data=data)
    page = answer(await api.get(REQUESTS, params={"rack": "1", "site": data["site"]}))
    assert sorted(uuids(page["items"])) == sorted(uuids(records))
    assert sorted(page["indices"]) == sorted(leading)
    assert "site,slot,rack" in " ".join(page["warnings"])


async def test_items_are_whole_records(api):
    record = await create(api, task_id="t", body=[1], data={"indices": "a", "a": (value := fresh())})
    page = answer(await api.get(REQUESTS, params={"a": value}))
    assert [stored(item) for item in page["items"]] == [stored(await read(api, record))]
    assert page["next_cursor"] is None


async def test_query_without_properties_reads_the_state_index(api):
    records = [await create(api, state=state, created=f"1987-06-0{state + 1}T00:00:00Z") for state in (0, 1, 2)]
    window = {"created_after": "1987-01-01T00:00:00Z", "created_before": "1988-01-01T00:00:00Z"}
    assert answer(await api.get(REQUESTS))["indices"] == ["state"]
    assert await find(api, window) == uuids(records[::-1])
    assert await find(api, window | {"in_flight": "true"}) == uuids([records[1], records[0]])
    assert (
        await find(api, window | {"in_flight": "false"}) == await find(api, window | {"state": 2}) == uuids(records[2:])
    )


async def test_properties_held_only_further_in_are_refused_with_the_index_to_add(api):
    await indexed(api, "country,town", country="fr", town="Nice")
    problem = refusal(await api.get(REQUESTS, params={"town": "Nice"}), 400, "no_index", naming="town")
    assert "indices" in problem["detail"]


async def test_properties_that_no_index_holds_give_an_empty_list_and_a_warning(api):
    await create(api, data={"undeclared": 1})
    page = answer(await api.get(REQUESTS, params={"undeclared": "1"}))
    assert (page["items"], page["next_cursor"], page["indices"]) == ([], None, [])
    assert "undeclared" in page["warnings"][0]


async def matches_among(api, values):
    """A function from a condition on `b` to the positions of the values that meet it."""
    group = fresh()
    records = uuids([await indexed(api, "a,b", a=group, b=value) for value in values])

    async def matching(*condition):
        return sorted(records.index(uuid) for uuid in await find(api, [("a", group), *condition]))

    return matching


async def test_parameter_matches_equal_text_and_what_it_spells(api):
    values = [
        7,
        "7",
        "007",
        7.0,
        "7.0",
        True,
        "true",
        "True",
        1,
        "caf\u00e9",
        "cafe\u0301",
        "a+b &=%/",
        2**64,
        2**64 + 1,
    ]
    matching = await matches_among(api, values)
    for text, expected in {
        "7": [0, 1, 3],
        "7.0": [0, 3, 4],
        "007": [2],
        "true": [5, 6],
        "True": [7],
        "1": [8],
        "cafe\u0301": [9, 10],
        "caf": [],
        "CAF\u00c9": [],
        "a+b &=%/": [11],
        str(2**64 + 1): [13],
    }.items():
        assert await matching(("b", text)) == expected, text
    assert await matching(("b", "007"), ("b", "1"), ("b", "1")) == [2, 8]


async def test_bounds_compare_numbers_as_numbers(api):
    matching = await matches_among(api, [-10, -2.5, 0, 9, 10, 100, 10**20, 10**20 + 1, [1, 50]])
    assert await matching(("b[gte]", 9), ("b[lt]", 100)) == [3, 4, 8]
    assert await matching(("b[gt]", 1), ("b[lte]", 10)) == [3, 4]
    assert await matching(("b[lt]", -2.5)) == [0]
    assert await matching(("b[gt]", 10**20)) == [7]
    assert await matching(("b[gt]", 10), ("b[lt]", 9)) == []


async def test_bounds_compare_text_as_text(api):
    matching = await matches_among(api, ["10", "9", "B", "a", "ab", "b", "\u00e9", "\uff5a", "\U0001f600"])
    assert await matching(("b[lt]", "9")) == [0]
    assert await matching(("b[gt]", "a"), ("b[lte]", "b")) == [4, 5]
    assert await matching(("b[gte]", "B"), ("b[lt]", "ab")) == [2, 3]
    assert await matching(("b[gt]", "\u00e9")) == [7, 8]


async def test_requests_with_one_created_time_are_all_paged(api):
    data = {"indices": ["a"], "a": fresh()}
    records = await asyncio.gather(
        *(create(api, created="2026-03-01T12:00:00Z", state=n % 3, data=data) for n in range(50))
    )
    assert sorted(await find(api, {"a": data["a"], "limit": 10})) == sorted(uuids(records))


async def test_request_is_not_missed_or_repeated_as_it_changes_state_between_pages(api):
    group = fresh()
    records = [await indexed(api, "a,state,b", a=group, b=[n, n + 10]) for n in range(6)]
    seen, cursor = [], {}
    for state in (1, 2, None):
        page = answer(await api.get(REQUESTS, params={"a": group, "limit": "2"} | cursor))
        seen += uuids(page["items"])
        cursor = {"cursor": page["next_cursor"]}
        if state:
            await asyncio.gather(*(update(api, record, state=state) for record in records))
    if cursor["cursor"]:
        seen += uuids(answer(await api.get(REQUESTS, params={"a": group} | cursor))["items"])
    assert sorted(seen) == sorted(uuids(records))


async def test_bad_query_is_refused_by_name(api):
    await indexed(api, "a,b", a=1, b=1)
    for name, value in (
        ("state", "3"),
        ("state", "done"),
        ("in_flight", "maybe"),
        ("created_after", "2026-03-01T12:00:00"),
        ("created_before", "yesterday"),
    ):
        refusal(await api.get(REQUESTS, params={name: value}), naming=name)
    refusal(await api.get(REQUESTS, params={"a[gte]": "1", "b[gte]": "1"}))


async def test_nul_in_a_parameter_cannot_reach_into_the_next_part(api):
    await indexed(api, "a,b", a=(value := fresh()), b="x")
    reply = await api.get(REQUESTS, params={"a": f"{value}\0x"})
    assert reply.status == 400 or answer(reply)["items"] == []
