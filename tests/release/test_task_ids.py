"""Release 1.1 stored task ids, and wrote no keys for them."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.release import CURRENT
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, listing, update, uuids

pytestmark = pytest.mark.parametrize("release", ["1.1"], indirect=True)

ROUTES = (REQUESTS, "/v1/search")


async def warnings_of(api):
    return [" ".join(answer(await api.get(f"{route}?task_id=7"))["warnings"]) for route in ROUTES]


async def test_task_ids_are_found_after_the_backfill_and_said_to_be_missing_before(release, released_store_url):
    store, now = ("--store", released_store_url), datetime.now(UTC)
    async with release.serving(released_store_url) as old:
        sevens = [
            await create(old, task_id=7, state=state, created=(now - timedelta(days=days)).isoformat())
            for days, state in ((0, 0), (1, 1), (2, 2), (40, 2))
        ]
        renamed = await update(old, await create(old, task_id="7", queue="q"), task_id="x" * 2000)
        await create(old)

    await CURRENT.command("migrate", *store)
    async with CURRENT.serving(released_store_url, "--no-followers") as api:
        assert all("migrate --finish" in each for each in await warnings_of(api))
        assert uuids(await listing(api, "/v1/search", {"task_id": 7, "scan": "true"})) == uuids(sevens)

        await CURRENT.command("migrate", "--finish", *store)

        async def is_finished():
            return answer(await api.get("/v1/upgrade"))["finished"]

        await eventually(is_finished, every=0.2)
        assert all("may be missing" in each for each in await warnings_of(api))

        async def backfill_is_done():
            return not any(await warnings_of(api))

        async with CURRENT.serving(released_store_url):
            await eventually(backfill_is_done, timeout=90, every=0.2)
        for route in ROUTES:
            assert uuids(await listing(api, route, {"task_id": 7})) == uuids(sevens)
            assert uuids(await listing(api, route, {"task_id": 7, "state": 1})) == uuids(sevens[1:2])
            assert uuids(await listing(api, route, {"task_id": renamed["task_id"]})) == uuids([renamed])
