from tests.tracking.calls import REQUESTS, answer, fresh, path, refusal
from tests.web.marks import on_one_store

pytestmark = on_one_store

KEYS = "read:r-secret, write:w-secret,work:k-secret,admin:a:secret"


async def test_each_scope_allows_its_calls_and_no_others(serve):
    api = await serve(api_keys=KEYS)
    for key, reads, writes in (
        ("r-secret", True, False),
        ("w-secret", True, True),
        ("k-secret", False, False),
        ("a:secret", True, True),
    ):
        one = path(answer(await api.post(REQUESTS, json={}, key="w-secret"), 201))
        for route in (REQUESTS, one, f"{one}/keys", f"{one}/history", f"{one}/related", "/v1/indices", "/metrics"):
            assert (await api.get(route, key=key)).status == (200 if reads else 403), (key, route)
        for method, route, status in (
            ("POST", REQUESTS, 201),
            ("PUT", one, 200),
            ("PATCH", one, 200),
            ("DELETE", one, 204),
        ):
            assert (await api.request(method, route, json={}, key=key)).status == (status if writes else 403), (
                key,
                method,
            )


async def test_key_with_too_small_a_scope_is_told_which_it_needs(serve):
    api = await serve(api_keys=KEYS)
    refusal(await api.post(REQUESTS, json={}, key="r-secret"), 403, naming="write")


async def test_missing_or_wrong_key_is_unauthorized(serve):
    api = await serve(api_keys=KEYS)
    wrong = ("Bearer", "Bearer w-secre", "Bearer w-secrets", "Bearer W-SECRET", "Bearer s\u00e9cret", "Basic w-secret")
    for headers in ({}, *({"Authorization": value} for value in wrong)):
        for route in (f"{REQUESTS}/{fresh()}", "/metrics"):
            reply = await api.get(route, headers=headers)
            refusal(reply, 401)
            assert reply.headers["WWW-Authenticate"].startswith("Bearer")
            assert "w-secre" not in reply.text
    assert (await api.head(REQUESTS)).status in (401, 405)
    answer(await api.get(REQUESTS, headers={"Authorization": "bearer w-secret"}))


async def test_health_and_docs_need_no_key(serve):
    api = await serve(api_keys=KEYS)
    for route in ("/healthz", "/readyz", "/openapi.json", "/docs"):
        assert (await api.get(route)).status == 200, route


async def test_open_service_refuses_a_foreign_origin_or_host(api):
    for name, values in {
        "Origin": ("https://shop.example", "null", "http://localhost.shop.example", "http://127.0.0.1:1", "http://["),
        "Host": ("shop.example", "127.0.0.1.shop.example:8081", "localhost.shop.example"),
    }.items():
        for value in values:
            refusal(await api.post(REQUESTS, json={}, headers={name: value}), 403, naming=name)
    assert answer(await api.get(REQUESTS))["items"] == []


async def test_open_service_answers_its_own_pages_under_any_loopback_name(api):
    port = api.url.rpartition(":")[2]
    for name in ("127.0.0.1", "localhost", "[::1]"):
        answer(await api.get(REQUESTS, headers={"Host": f"{name}:{port}", "Origin": f"http://{name}:{port}"}))


async def test_keys_or_no_auth_allow_any_host(serve):
    for settings in ({"no_auth": True}, {"api_keys": KEYS}):
        api = await serve(**settings)
        answer(await api.get(REQUESTS, headers={"Host": "activity.example"}, key="r-secret"))


async def test_public_url_is_the_base_of_the_urls_handed_out(serve):
    api = await serve(public_url="https://proxy.example/activity/")
    reply = await api.post(REQUESTS, json={})
    assert reply.headers["Location"] == "https://proxy.example/activity" + path(answer(reply, 201))
