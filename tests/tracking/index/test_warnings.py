"""A query warns of an index that it didn't read only if that may hide a result."""

from activity_service.notifications.checks import _miss
from activity_service.notifications.monitors import monitor_of
from activity_service.store import Delete, Put
from activity_service.times import system_clock
from activity_service.tracking.index.catalog import INDEX, mark
from activity_service.tracking.tables import INDEX_NAME
from tests.tracking.calls import REQUESTS, answer, create, indexed, update

RUN = ("server", "server,job", "job")
VALUES = {"server": "db1", "job": "nightly"}
ROW = (INDEX, "server,job")


async def unread(api, query="job=nightly"):
    return [warning.split()[2] for warning in answer(await api.get(f"{REQUESTS}?{query}"))["warnings"]]


async def test_warning_begins_with_the_first_request_that_the_query_would_miss(serve):
    api, other = await serve(), await serve()
    await update(api, await indexed(api, *RUN, **VALUES), state=2)
    assert await unread(other) == await unread(other, "job=nightly&outcome=succeeded") == []
    await indexed(api, "server,job", **VALUES)
    assert await unread(other) == ["server,job"]
    await indexed(other, *RUN, **VALUES)
    assert await unread(api) == ["server,job"]


async def test_only_the_parts_that_have_an_index_of_their_own_are_spared(api):
    await indexed(api, "host"), await indexed(api, "host", "job,team", host="a", job="a", team="a")
    await indexed(api, "site,host,job,team", "job", "team", site="a", host="a", job="a", team="a")
    assert await unread(api, "job=a") == []
    assert await unread(api, "team=a") == ["job,team"]
    for query in ("host=a", "job=a&team=a", "job="):
        assert await unread(api, query) == ["site,host,job,team"]


async def test_miss_of_a_monitor_brings_no_warning(api):
    await indexed(api, "server,job,team", "job", "team", **VALUES, team="ops")
    monitor = monitor_of("nightly", "server=db1&job=nightly", "0 2 * * *", "UTC", None, system_clock())
    await create(api, **_miss(monitor, system_clock(), ["server,job,team"]))
    for query in ("server=db1", "job=nightly", "team=ops", "server=db1&job=nightly"):
        assert await unread(api, query) == []


async def test_name_that_an_earlier_release_announced_keeps_its_warning(serve, store):
    first, second = await serve(), await serve()
    await indexed(first, *RUN, **VALUES)
    now = system_clock()
    await store.write([Put(INDEX_NAME, ROW, {"stamp": now}, now)])
    await indexed(second, *RUN, **VALUES)
    assert await unread(first) == ["server,job"]


async def test_covered_name_outlasts_the_sweeps_mark_and_its_delete(serve, store):
    await indexed(await serve(), *RUN, **VALUES)
    marked = mark(INDEX_NAME, await store.get(INDEX_NAME, ROW))
    await store.write([marked])
    await indexed(api := await serve(), *RUN, **VALUES)
    await store.write([Delete(INDEX_NAME, ROW, marked.stamp)])
    assert ((await store.get(INDEX_NAME, ROW))["stamp"] > 0, await unread(api)) == (True, [])
    await store.write([Delete(INDEX_NAME, ROW, system_clock())])
    await indexed(api := await serve(), *RUN, **VALUES)
    assert len(answer(await api.get(REQUESTS, params=VALUES))["items"]) == 3
