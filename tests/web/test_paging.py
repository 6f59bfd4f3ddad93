import asyncio
import base64

from tests.tracking.calls import REQUESTS, answer, create, indexed, path, refusal, update, uuids
from tests.web.marks import on_one_store


async def test_page_holds_a_hundred_by_default_and_its_cursor_works_on_another_instance(serve):
    one, other = await serve(), await serve()
    records = await asyncio.gather(*(create(one) for _ in range(101)))
    first = answer(await one.get(REQUESTS))
    rest = answer(await other.get(REQUESTS, params={"cursor": first["next_cursor"]}))
    assert (len(first["items"]), rest["next_cursor"]) == (100, None)
    assert sorted(uuids(first["items"] + rest["items"])) == sorted(uuids(records))
    assert len(answer(await one.get(REQUESTS, params={"limit": "1000"}))["items"]) == 101


async def list_routes(api):
    """Each list, with at least two items in it."""
    record = await update(api, await indexed(api, "a", a=1), state=1)
    for _ in range(2):
        await create(api, data={"foreignKeys": "parent", "parent": record["uuid"]})
    return [REQUESTS, "/v1/indices", *(path(record) + suffix for suffix in ("/keys", "/history", "/related"))]


@on_one_store
async def test_every_list_refuses_a_bad_limit_or_cursor(api):
    cursors = ["!", "\u00e9", "AAAA", *(base64.urlsafe_b64encode(text).decode() for text in (b"{}", b"[[]]", b"null"))]
    for route in await list_routes(api):
        for limit in ("0", "-1", "1001", "1.5", "ten", "9" * 5000):
            refusal(await api.get(route, params={"limit": limit}), naming="limit")
        for cursor in cursors:
            refusal(await api.get(route, params={"cursor": cursor}), naming="cursor")


async def test_cursor_that_is_damaged_or_from_another_list_is_never_a_server_error(api):
    routes = await list_routes(api)
    for source in routes:
        cursor = answer(await api.get(source, params={"limit": "1"}))["next_cursor"]
        damaged = [cursor[:at] + "z" + cursor[at + 1 :] for at in range(0, len(cursor), 7)]
        for route, sent in [*((route, cursor) for route in routes), *((source, each) for each in damaged)]:
            assert (await api.get(route, params={"cursor": sent})).status in (200, 400), (route, sent)
