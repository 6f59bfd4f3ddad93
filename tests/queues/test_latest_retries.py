"""What became of many failures, in one call."""

from activity_service.queues import retry_routes
from tests.tracking.calls import answer, create, fresh, path, refusal, update


def failure(api):
    return create(api, queue="sync", state=2, outcome="failed")


async def retry(api, job, outcome=None):
    made = answer(await api.post(f"{path(job)}/retry"), 201)
    return await update(api, made, state=2, outcome=outcome) if outcome else made


async def latest(api, *uuids):
    return answer(await api.get("/v1/retries", params={"of": ",".join(uuids)}))["items"]


def summary(job, retries, last):
    return {"of": job["uuid"], "retries": retries} | {name: last[name] for name in ("uuid", "status", "created")}


async def test_each_request_has_its_latest_retry_and_those_with_none_are_left_out(api):
    mended, once, untouched = [await failure(api) for _ in range(3)]
    first = await retry(api, mended, "canceled")
    second, waiting = await retry(api, first, "succeeded"), await retry(api, once)
    others = [fresh() for _ in range(40)]
    found = await latest(api, *others, *(job["uuid"].upper() for job in (mended, once, untouched, first, second, once)))
    assert found == [summary(mended, 2, second), summary(once, 1, waiting), summary(first, 1, second)]


async def test_only_so_many_retries_are_followed(api, monkeypatch):
    monkeypatch.setattr(retry_routes, "MOST_FOLLOWED", 2)
    chain = [await failure(api)]
    for _ in range(3):
        chain.append(await retry(api, chain[-1], "failed"))
    assert await latest(api, chain[0]["uuid"]) == [summary(chain[0], 2, chain[2])]


async def test_bad_list_is_refused_with_its_cause(api):
    refusal(await api.get("/v1/retries"), naming="of")
    refusal(await api.get("/v1/retries", params={"of": f"{fresh()},soon"}), naming="soon")
    too_many = await api.get("/v1/retries", params={"of": ",".join(fresh() for _ in range(101))})
    assert answer(too_many, 400)["code"] == "limit_exceeded"
