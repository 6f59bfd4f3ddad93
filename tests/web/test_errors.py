from tests.support.faults import FaultyStore
from tests.tracking.calls import REQUESTS, answer, create, path, read, refusal
from tests.web.marks import on_one_store


@on_one_store
async def test_unknown_route_or_method_is_a_problem_document(api):
    refusal(await api.get("/v1/nothing"), 404)
    reply = await api.delete(REQUESTS)
    refusal(reply, 405)
    assert "POST" in reply.headers["Allow"]


@on_one_store
async def test_malformed_uuid_in_a_path_is_refused_by_name(api):
    reply = await api.get(f"{REQUESTS}/job-17")
    assert reply.status in (400, 404)
    refusal(reply, reply.status, naming="uuid")


@on_one_store
async def test_refusal_does_not_echo_a_huge_input(api):
    huge = "x" * 200_000
    for sent in ({huge: 1}, {"uuid": huge}, {"created": huge}, {f"f{n}": 1 for n in range(5000)}):
        assert len(refusal(await api.post(REQUESTS, json=sent))["detail"]) < 2000


async def test_store_that_cannot_answer_gives_503_until_it_is_back(serve, store):
    faulty = FaultyStore(store)
    api = await serve(store=faulty, followers=False)
    record = await create(api)
    faulty.fail(times=None)
    for reply in (
        await api.post(REQUESTS, json={}),
        await api.put(path(record), json={"state": 1}),
        await api.delete(path(record)),
        *[await api.get(route) for route in (path(record), REQUESTS, "/v1/indices", "/readyz")],
    ):
        refusal(reply, 503)
        assert int(reply.headers["Retry-After"]) > 0
    answer(await api.get("/healthz"))
    faulty.heal()
    answer(await api.get("/readyz"))
    assert (await read(api, record))["version"] == record["version"]
