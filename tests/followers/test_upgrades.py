import pytest

from activity_service.errors import Conflict, SetupError
from activity_service.followers import upgrades
from activity_service.store.formats import RELEASE_1_1, RELEASE_1_2
from tests.support.faults import FaultyStore
from tests.tracking.calls import answer


async def test_new_store_begins_finished(api):
    assert answer(await api.get("/v1/upgrade")) == {"finished": True}


async def test_later_release_sees_this_instance_without_followers_until_it_stops(serve, store):
    api, later = await serve(followers=False), FaultyStore(store)
    later.latest_format += 1
    with pytest.raises(SetupError, match=api.service.runtime.instance):
        await upgrades.finish(later)
    await api.stop()
    await upgrades.finish(later)
    assert later.is_upgraded


async def test_new_feature_is_refused_until_the_store_says_that_the_upgrade_is_finished(serve, store, monkeypatch):
    unfinished = FaultyStore(store)
    unfinished.format = RELEASE_1_1
    runtime = (await serve(unfinished, followers=False, tick_scale=100)).service.runtime
    with pytest.raises(Conflict, match="migrate --finish"):
        await runtime.require_format(RELEASE_1_2, "group")
    monkeypatch.setattr(unfinished, "read_format", store.read_format)
    await runtime.require_format(RELEASE_1_2, "group")
