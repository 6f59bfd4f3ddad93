import asyncio

import pytest

from activity_service.client import AsyncClient
from tests.client.proxy import proxy
from tests.client.test_worker import working
from tests.tracking.calls import answer, create, read, refusal, update

__all__ = ["proxy"]


async def test_each_completion_stands_or_falls_alone_and_may_be_repeated(api):
    for _ in range(3):
        await create(api, queue="sync", secrets={"a": 1})
    jobs = answer(await api.post("/v1/queues/sync/claim", json={"limit": 3}))["items"]
    await update(api, jobs[2], state=2, outcome="canceled")
    items = [{"uuid": job["uuid"], "token": job["lease"]["token"], "result": [7]} for job in jobs]
    items[1]["token"] = items[0]["token"]
    for _ in range(2):
        results = answer(await api.post("/v1/completions", json={"items": [*items, {"uuid": "x", "token": ""}]}))
        told = [(each["status"], each.get("problem", {}).get("code")) for each in results["items"]]
        assert told[:3] == [(200, None), (409, "lease_lost"), (409, "already_complete")]
        assert told[3][0] == 400
    done, held = await read(api, jobs[0]), await read(api, jobs[1])
    assert (done["outcome"], done["result"], done["version"], held["status"]) == ("succeeded", [7], 3, "running")
    refusal(await api.post("/v1/completions", json={"items": items[:1] * 101}), 400, "limit_exceeded")
    for body in ({"items": [None]}, {"items": [items[0] | {"state": 1}]}, {"items": [{"uuid": jobs[1]["uuid"]}]}):
        assert (await api.post("/v1/completions", json=body)).status == 400


@pytest.mark.parametrize("trouble", [None, "old", "lost", "silent"])
async def test_busy_worker_makes_few_calls_and_each_job_ends_once_whatever_becomes_of_them(api, proxy, trouble):
    calls, respond, all_in_hand = [], proxy.respond, asyncio.Barrier(8)

    async def handle(job):
        await all_in_hand.wait()
        return job.request.body

    async def completing(request):
        calls.append(request.path.rpartition("/")[2] if request.method == "POST" else request.method)
        if calls[-1] == "completions" and trouble == "silent":
            await asyncio.Event().wait()
        if calls[-1] == "completions" and trouble == "old":
            proxy.answers["POST"] = [(404, '{"title": "Not Found", "code": "no_route"}')]
        if calls[-1] == "completions" and trouble == "lost":
            proxy.losses.append("POST")
        return await respond(request)

    proxy.respond = completing
    async with AsyncClient(api.url) as direct, AsyncClient(proxy.url) as client:
        made = await direct.create_many({"queue": "sync", "body": "x" * 9000 * (n == 0)} for n in range(8))
        async with working(client, handle, concurrency=8, lease=600):
            ended = [await direct.wait(each.uuid, 60) for each in made]
    assert [(len(each.result), each.attempt, each.version) for each in ended] == [(9000, 1, 3)] + [(0, 1, 3)] * 7
    assert (calls[0], calls.count("completions")) == ("claim", 1)
    assert calls.count("PUT") >= (8 if trouble else 1)
