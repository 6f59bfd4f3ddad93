import asyncio

from tests.tracking.calls import REQUESTS, create, find, indexed, keys, listing, path, read, refusal, update

MIB = 1024 * 1024


def definitions(count):
    return {"data": {"indices": [f"p{n}" for n in range(count)]} | {f"p{n}": n for n in range(count)}}


def parts(count):
    names = [f"p{n}" for n in range(count)]
    return {"data": {"indices": [",".join(names)]} | dict.fromkeys(names, "x")}


def value_of(size):
    return {"data": {"indices": ["serial"], "serial": "\u00e9" * (size // 2) + "x" * (size % 2)}}


def message_of(size):
    return {"display_message": "\u00e9" * (size // 2) + "x" * (size % 2)}


def keys_of(count):
    return {
        "data": {"indices": ["a,b", "c"], "a": list(range(30)), "b": list(range(30)), "c": list(range(count - 900))}
    }


async def test_each_limit_admits_its_value_and_refuses_the_next(api):
    for build, limit, field in (
        (definitions, 32, "indices"),
        (parts, 8, "indices"),
        (value_of, 2048, "serial"),
        (message_of, 4096, "display_message"),
        (keys_of, 1000, "keys"),
    ):
        await create(api, **build(limit))
        problem = refusal(await api.post(REQUESTS, json=build(limit + 1)), 400, "limit_exceeded", naming=field)
        assert str(limit) in problem["detail"].replace(",", "")


async def test_accumulated_definitions_count_toward_the_limit(api):
    record = await create(api, **definitions(32))
    refusal(await api.put(path(record), json={"data": {"foreignKeys": ["more"]}}), 400, "limit_exceeded")


async def test_keys_are_counted_before_they_are_built(api):
    data = {"indices": [",".join("abcdefgh")]} | {name: list(range(900)) for name in "abcdefgh"}
    refusal(await api.post(REQUESTS, json={"data": data}), 400, "limit_exceeded")


async def test_body_of_one_mebibyte_is_stored_and_one_more_byte_is_too_large(api):
    def body(size):
        return b'{"body":"' + b"x" * (size - 11) + b'"}'

    reply = await api.post(REQUESTS, data=body(MIB))
    assert reply.status == 201
    assert len((await update(api, reply.json, state=2))["body"]) == MIB - 11
    refusal(await api.post(REQUESTS, data=body(MIB + 1)), 413)


async def test_record_cannot_outgrow_a_mebibyte_by_merging(api):
    record = await create(api, data={"a": "x" * 600_000})
    refusal(await api.put(path(record), json={"data": {"b": "x" * 600_000}}), 413)
    assert (await read(api, record))["version"] == record["version"]


async def test_large_record_is_found_by_each_of_its_indices(api):
    record = await create(api, data=definitions(10)["data"] | {"notes": "x" * 60 * 1024})
    for n in range(10):
        assert await find(api, {f"p{n}": n}) == [record["uuid"]]


async def test_thousand_long_keys_are_all_stored_and_found(api):
    rows, seats = ([f"{n:02}".ljust(2048, "x") for n in range(count)] for count in (40, 25))
    record = await indexed(api, "row,seat", row=rows, seat=seats)
    await update(api, record, state=2)
    assert len(set(await keys(api, record))) == 1001
    for n, row in enumerate(rows):
        assert await find(api, {"row": row, "seat": seats[n % 25]}) == [record["uuid"]]
    assert await find(api, {"row": rows[0]}) == [record["uuid"]]


async def test_longest_key_can_be_queried_and_paged(api):
    data = dict.fromkeys("abcdefgh", "\u00e9" * 1024)
    records = [await indexed(api, ",".join(data), **data) for _ in range(2)]
    assert await find(api, data | {"limit": 1}) == [record["uuid"] for record in records[::-1]]


async def test_thousand_index_names_may_be_in_use(api):
    def declaring(names):
        return {"data": {"indices": names} | dict.fromkeys(names, 1)}

    names = [f"n{n}" for n in range(1000)]
    await asyncio.gather(*(create(api, **declaring(names[at : at + 32])) for at in range(0, 1000, 32)))
    refusal(await api.post(REQUESTS, json=declaring(["another"])), 400, "limit_exceeded", naming="1,000")
    await create(api, **declaring(["n7"]))
    assert sorted(await listing(api, "/v1/indices", {"limit": 1000})) == sorted([*names, "state"])
