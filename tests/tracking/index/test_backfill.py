"""Requests that the first release stored get their keys for `outcome=` and `queue=`."""

import asyncio

import pytest

from activity_service.followers.tables import MEMBER
from activity_service.store import Delete, Put
from activity_service.times import system_clock
from activity_service.tracking.index import backfill, keys
from tests.support.faults import FaultyStore
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, uuids

FAILED = f"{REQUESTS}?outcome=failed"


@pytest.fixture
def upgraded(store):
    wrapped = FaultyStore(store)
    wrapped.upgraded = True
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


async def test_it_starts_over_while_a_follower_of_the_first_release_runs(serve, upgraded, monkeypatch):
    monkeypatch.setattr(backfill, "_BELIEVED_FOR", 0)
    api = await serve(store=upgraded)
    await once_finished(api)
    old = ("follower", "0123456789abcdef")
    await upgraded.write([Put(MEMBER, old, {"until": 0}, system_clock())])

    async def warns():
        return answer(await api.get(FAILED))["warnings"]

    await eventually(warns, every=0.1)
    failed = await stored_without_keys(serve, monkeypatch, 3)
    await upgraded.write([Delete(MEMBER, old, system_clock())])
    assert await once_finished(api) == sorted(uuids(failed))
