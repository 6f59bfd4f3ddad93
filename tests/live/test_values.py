import asyncio

import pytest
from yarl import URL

from tests.live.clients import Events, Socket
from tests.support.waiting import ShiftedClock
from tests.tracking.calls import answer, refusal
from tests.web.marks import on_one_store

MOTD = "/v1/values/motd"


async def test_value_is_set_read_and_deleted_under_its_version(api):
    refusal(await api.get(MOTD), 404, "not_found")
    refusal(await api.put(MOTD, json={"value": 1}, headers={"If-Match": "*"}), 412)
    first = answer(await api.put(MOTD, json={"value": {"a": [10**30]}}), 201)
    assert first == {"name": "motd", "value": {"a": [10**30]}, "version": 1}
    refusal(await api.put(MOTD, json={"value": 1}, headers={"If-None-Match": "*"}), 412)
    assert (await api.get(MOTD)).headers["ETag"] == '"1"'
    assert answer(await api.put(MOTD, json=first | {"value": None}, headers={"If-Match": '"1"'}))["value"] is None
    refusal(await api.delete(MOTD, headers={"If-Match": '"1"'}), 412, "version_mismatch")
    assert (await api.delete(MOTD)).status == 204
    refusal(await api.delete(MOTD), 404)
    assert answer(await api.put(MOTD, json={"value": 1}), 201)["version"] == 4


@pytest.mark.parametrize("name", ["a%2Fb", "caf%C3%A9", "x'%3B%20DROP%20TABLE%20named_value%3B--", "x" * 256])
async def test_name_is_any_text(api, name):
    url = URL(f"{api.url}/v1/values/{name}", encoded=True)
    assert answer(await api.put(url, json={"value": 1}), 201)["name"] == url.name
    assert answer(await api.get(url))["name"] == url.name


@on_one_store
@pytest.mark.parametrize(
    ("name", "body", "naming"),
    [
        ("motd", {}, "value"),
        ("motd", {"value": 1, "ttl": -1}, "ttl"),
        ("motd", {"value": 1, "name": "other"}, "name"),
        ("a%00b", {"value": 1}, "name"),
        ("x" * 257, {"value": 1}, "256"),
    ],
)
async def test_bad_value_is_refused(api, name, body, naming):
    refusal(await api.put(URL(f"{api.url}/v1/values/{name}", encoded=True), json=body), naming=naming)


async def test_ttl_counts_from_the_latest_put(serve):
    clock = ShiftedClock()
    api = await serve(clock=clock, followers=False)
    for _ in range(2):
        await api.put(MOTD, json={"value": 1, "ttl": 100})
        clock.advance(90)
        answer(await api.get(MOTD))
    clock.advance(11)
    refusal(await api.get(MOTD), 404)


async def test_watcher_hears_of_a_value_that_expires(api):
    watcher = await Events.open(api, "value:motd")
    await watcher.snapshot()
    await (await Socket.open(api)).send(op="set", name="motd", value="hello", ttl=1)
    await watcher.expect("changed", value="hello")
    await watcher.expect("removed", name="motd", version=1)
    refusal(await api.get(MOTD), 404)


async def test_with_concurrent_setters_every_watcher_ends_on_the_stored_value(spawn):
    instances = await asyncio.gather(spawn(), spawn())
    watchers = [await kind.open(api, "value:motd") for api in instances for kind in (Events, Socket)]

    async def over_the_socket(api):
        socket = await Socket.open(api)
        for number in range(10):
            assert (await socket.ask(op="set", name="motd", value=[api.url, number]))["type"] == "ok"

    puts = (api.put(MOTD, json={"value": number}) for api in instances for number in range(15))
    await asyncio.gather(*puts, *map(over_the_socket, instances))
    stored = answer(await instances[0].get(MOTD))
    assert stored["version"] == 50
    for watcher in watchers:
        versions = [
            each["item"]["version"] for each in await watcher.until(lambda e: e["item"] == stored) if each["item"]
        ]
        assert versions == sorted(set(versions))
