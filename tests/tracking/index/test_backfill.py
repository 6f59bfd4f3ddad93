"""Requests that the first release stored get their keys for `outcome=` and `queue=`."""

import asyncio

import pytest

from activity_service.store.formats import RELEASE_1_0, RELEASE_1_1
from activity_service.tracking.index import backfill, keys
from tests.support.faults import FaultyStore
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, uuids

FAILED = f"{REQUESTS}?outcome=failed"


@pytest.fixture
def upgraded(store):
    wrapped = FaultyStore(store)
    wrapped.first_format = RELEASE_1_0
    return wrapped


async def stored_without_keys(serve, monkeypatch, count):
    api = await serve(followers=False)
    with monkeypatch.context() as patch:
        patch.setattr(keys, "built_in_texts", lambda _: {})
        return await asyncio.gather(*(create(api, state=2, outcome="failed") for _ in range(count)))


async def once_finished(api):
    async def page_without_a_warning():
        page = answer(await api.get(FAILED))
        return not page["warnings"] and page

    return sorted(uuids((await eventually(page_without_a_warning, timeout=30, every=0.1))["items"]))


async def test_reply_warns_until_every_request_is_found(serve, upgraded, monkeypatch):
    failed = await stored_without_keys(serve, monkeypatch, 45)
    api = await serve(store=upgraded, followers=False)
    page = answer(await api.get(FAILED))
    assert (page["items"], page["warnings"]) == ([], [backfill.UNFINISHED])
    assert answer(await api.get(f"{REQUESTS}?state=2"))["warnings"] == []
    await serve(store=upgraded)
    assert await once_finished(api) == sorted(uuids(failed))


async def test_it_begins_once_no_older_release_can_run(serve, upgraded, monkeypatch):
    upgraded.format = RELEASE_1_1
    api = await serve(store=upgraded)
    await eventually(lambda: upgraded.count("swap", "shard_lease") > 3 * upgraded.shards)
    failed = await stored_without_keys(serve, monkeypatch, 3)
    assert answer(await api.get(FAILED))["warnings"] == [backfill.UNFINISHED]
    assert upgraded.count("walk", "request") == 0
    await upgraded.raise_format()
    assert await once_finished(api) == sorted(uuids(failed))
