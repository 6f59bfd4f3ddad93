"""`If-None-Match`, on every record that has an ETag."""

from tests.support.teams import KEYED, root
from tests.tracking.calls import REQUESTS, answer, create, fresh, path, refusal

RECORDS = {
    "/v1/values/{name}": {"value": 1},
    "/v1/users/{id}": {"first_name": "Ann"},
    "/v1/sites/{id}": {"public": True},
    "/v1/templates/{type}/{format}": {"template": "a"},
    "/v1/triggers/{name}": {"request": {"queue": "q"}},
    "/v1/webhooks/{name}": {"url": "http://127.0.0.1:9/", "events": ["request.canceled"]},
    "/v1/monitors/{name}": {"query": "job=backup", "schedule": "0 2 1 1 *"},
    "/v1/keys/{name}": {"scopes": ["read"]},
    "/v1/roles/{name}": {"claim": "sub", "value": "ann", "scopes": ["read"]},
    "/v1/namespaces/{name}": {},
    "/v1/requests/{uuid}": {"progress": 1},
}


def unless(tags):
    return {"If-None-Match": tags}


async def test_current_tag_is_304_for_a_read_and_412_for_a_write(serve):
    api = root(await serve(**KEYED))
    uuid = (await create(api))["uuid"]
    for route, body in RECORDS.items():
        url = route.format(name="a", id="a", type="a", format="json", uuid=uuid)
        tag = (await api.put(url, json=body)).headers["ETag"]
        for known in (tag, f'"99", W/{tag}', "*"):
            for read in (api.get, api.head):
                reply = await read(url, headers=unless(known))
                assert (reply.status, reply.headers["ETag"], reply.body) == (304, tag, b""), url
            refusal(await api.put(url, json=body, headers=unless(known)), 412, "version_mismatch")
            refusal(await api.put(url, json=body, headers=unless(known) | {"If-Match": tag}), 412)
            if "sites" not in url and "namespaces" not in url:
                refusal(await api.delete(url, headers=unless(known)), 412, "version_mismatch")
        reply = await api.get(url, headers=unless('"99"'))
        assert (reply.status, reply.headers["ETag"], reply.headers["Cache-Control"]) == (200, tag, "no-store")
        answer(await api.put(url, json=body, headers=unless('"99"')))

    described = answer(await api.get("/openapi.json"))["paths"]
    revalidating = {route for route, each in described.items() if "304" in each.get("get", {}).get("responses", ())}
    assert revalidating == {*RECORDS, "/v1/feeds/users/{id}", "/v1/feeds/sites/{id}"}


async def test_what_does_not_exist_has_no_tag_to_match(api):
    sent = {"uuid": fresh()}
    refusal(await api.get(path(sent), headers=unless("*")), 404)
    answer(await api.post(REQUESTS, json=sent, headers=unless("*")), 201)
    refusal(await api.post(REQUESTS, json=sent, headers=unless("*")), 412)
    refusal(await api.put("/v1/sites/new", json={}, headers=unless('"0"')), 412)
    answer(await api.put("/v1/sites/new", json={}, headers=unless("*")))
