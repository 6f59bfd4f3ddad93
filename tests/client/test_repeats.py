"""A call that is repeated, or that goes astray, reports what really happened."""

import pytest

from activity_service.client import AsyncClient, LeaseLost, NotFound
from tests.support.waiting import ShiftedClock
from tests.web.marks import on_one_store


@pytest.fixture
def clock():
    return ShiftedClock()


@pytest.fixture
async def api(serve, clock):
    return await serve(api_keys="admin:a,work:w", clock=clock, followers=False)


@pytest.fixture
async def client(api):
    async with AsyncClient(api.url, "a") as opened:
        yield opened


@pytest.mark.parametrize("key", ["a", "w"])
@pytest.mark.parametrize(("attempts", "status"), [(2, "waiting"), (1, "failed")])
async def test_release_whose_reply_was_lost_succeeds(client, proxy, key, attempts, status):
    await client.create(queue="q", max_attempts=attempts)
    async with AsyncClient(proxy.url, key) as worker:
        (job,) = await worker.claim("q")
        proxy.losses = ["POST"]
        released = await job.release(error={"code": "busy"})
        assert (released.status, released.lease, released.last_error) == (status, None, {"code": "busy"})
        assert (proxy.losses, job.lost.is_set()) == ([], False)
        with pytest.raises(LeaseLost):
            await job.release()


async def test_release_after_the_lease_ran_out_is_not_taken_for_anothers(client, clock):
    await client.create(queue="q")
    (late,) = await client.claim("q", lease=30)
    clock.advance(31)
    await (await client.claim("q"))[0].release()
    with pytest.raises(LeaseLost):
        await late.release()
    assert late.lost.is_set()


@on_one_store
async def test_delete_at_a_wrong_url_is_no_success(api, client, proxy):
    request = await client.create()
    async with AsyncClient(f"{api.url}/wrong", "a") as astray, AsyncClient(proxy.url, "a") as misrouted:
        proxy.answers["DELETE"] = [(404, "No such host")] * 3
        for each in (astray, misrouted):
            for delete in (each.delete, each.delete_webhook, each.delete_monitor):
                with pytest.raises(NotFound):
                    await delete(request.uuid)
    for delete in (client.delete, client.delete, client.delete_webhook, client.delete_monitor):
        await delete(request.uuid)


@on_one_store
async def test_any_delete_whose_reply_was_lost_succeeds(client, proxy):
    await client.call("PUT", "/v1/values/a", {"value": 1})
    proxy.losses = ["DELETE"]
    async with AsyncClient(proxy.url, "a") as unlucky:
        assert await unlucky.call("DELETE", "/v1/values/a") is None
        with pytest.raises(NotFound):
            await unlucky.call("DELETE", "/v1/values/a")
