"""Tokens from the company's issuer. A real provider and proxy are in the dashboard's tests."""

import time

import jwt
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from activity_service.access import issuer as verifying
from activity_service.errors import SetupError
from activity_service.settings import Settings
from tests.live.clients import SECRET, Events, token
from tests.support.teams import KEYED, Member, root, team
from tests.support.waiting import eventually
from tests.tracking.calls import REQUESTS, answer, create, refusal

on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)

KEYS = {
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "PS256": rsa.generate_private_key(65537, 2048),
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
}


class Issuer:
    def __init__(self):
        self.published, self.is_away, self.fetches = ["ES256"], False, 0

    async def handle(self, request):
        if self.is_away:
            return web.Response(status=502)
        if request.path != "/keys":
            return web.json_response(
                {"issuer": self.url, "jwks_uri": f"{self.url}/keys"}, headers={"Set-Cookie": "a=" + "x" * 9000}
            )
        self.fetches += 1
        keys = [
            jwt.get_algorithm_by_name(name).to_jwk(KEYS[name].public_key(), as_dict=True) | {"kid": name}
            for name in self.published
        ]
        return web.json_response({"keys": [{"kty": "oct", "k": "c2VjcmV0", "kid": "HS256"}, {"kty": "new"}, *keys]})

    def token(self, algorithm="ES256", key=None, **claims):
        usual = {"iss": self.url, "aud": "activity", "sub": "17", "exp": time.time() + 300, "groups": ["all", "pay"]}
        present = {name: value for name, value in (usual | claims).items() if value is not None}
        return jwt.encode(present, key or KEYS.get(algorithm), algorithm, {"kid": algorithm})


@pytest.fixture
async def issuer(monkeypatch):
    monkeypatch.setattr(verifying, "_REST", 0)
    issuer = Issuer()
    async with RawTestServer(issuer.handle) as server:
        issuer.url = f"http://127.0.0.1:{server.port}"
        issuer.settings = {"oidc_issuer": issuer.url, "oidc_audience": "activity"}
        yield issuer


async def give(admin, name, claim, value, *scopes):
    answer(await admin.put(f"/v1/roles/{name}", json={"claim": claim, "value": value, "scopes": scopes}), 201)


async def test_person_has_the_scopes_of_all_roles_that_match_until_they_are_removed(serve, issuer):
    one, other = await serve(**KEYED), await serve(token_secret=SECRET, **KEYED, **issuer.settings)
    pay, ops = await team(one, "pay"), await team(one, "ops")
    await give(pay, "engineers", "groups", "pay", "write")
    await give(pay, "workers", "realm.roles", "7", "work")
    await give(ops, "boss", "email", "ann@example.org", "admin")
    claims = {"email": "ann@example.org", "realm": {"roles": [7]}}
    ann = Member(other, "pay", issuer.token(**claims))
    me = {"name": "user:ann@example.org", "scopes": ["read", "write", "work"], "namespaces": ["ops", "pay"]}
    assert answer(await ann.get("/v1/me")) == me
    assert answer(await other.get("/v1/me", key=ann.key)) == me | {"scopes": []}
    assert (await create(ann))["created_by"] == "user:ann@example.org"
    for name in ("default", "none"):
        refusal(await Member(other, name, ann.key).get(REQUESTS), 403, "wrong_namespace")
    impostor = answer(await ann.get("/v1/me", key=issuer.token(**claims, email_verified=False)))
    assert (impostor["name"], impostor["namespaces"]) == ("user:17", ["pay"])
    answer(await other.get(REQUESTS, key=token(topics=["*"])))

    stream = await Events.open(ann, "query:", key=ann.key)
    await pay.delete("/v1/roles/engineers")
    assert (await stream.until("closed"))[-1]["reason"] == "revoked"
    refusal(await ann.get(REQUESTS), 403, "insufficient_scope")


@on_one_store
async def test_bad_token_is_401_with_its_cause(serve, issuer):
    api = await serve(**KEYED, **issuer.settings)
    for bad, cause in (
        (issuer.token(iss="https://other.example"), "issuer"),
        (issuer.token(aud="other"), "audience"),
        (issuer.token(aud=None), "aud"),
        (issuer.token("HS256", SECRET), "algorithm"),
        (issuer.token("none"), "algorithm"),
        (issuer.token(exp=time.time() - 0.5), "expired"),
        (issuer.token(exp=None), "exp"),
        (issuer.token(nbf=time.time() + 300), "not yet valid"),
        (issuer.token(key=ec.generate_private_key(ec.SECP256R1())), "signature"),
        (jwt.encode({"iss": issuer.url}, KEYS["PS256"], "RS256", {"kid": "ES256"}), "signature"),
        (issuer.token(sub="a\nb"), "not a name"),
        ("eyJ.e30.", "algorithm"),
    ):
        assert bad not in refusal(await api.get("/v1/me", key=bad), 401, naming=cause)["detail"]


@on_one_store
async def test_keys_survive_an_outage_and_follow_a_rotation(serve, issuer, monkeypatch):
    issuer.is_away = True
    api = await serve(**KEYED, **issuer.settings)

    async def status(algorithm):
        return (await api.get("/v1/me", key=issuer.token(algorithm))).status

    refusal(await api.get("/v1/me", key=issuer.token()), 503, "issuer_unavailable", "502")
    issuer.is_away = False
    assert [await status("ES256"), await status("ES256"), issuer.fetches] == [200, 200, 1]
    issuer.published = list(KEYS)
    assert [await status(name) for name in KEYS] == [200] * 3
    issuer.is_away, issuer.published = True, ["EdDSA"]
    monkeypatch.setattr(verifying, "_KEYS_LAST", 0)
    for _ in range(3):
        assert [await status(name) for name in KEYS] == [200] * 3
    issuer.is_away = False

    async def old_key_is_refused():
        return await status("ES256") == 401

    await eventually(old_key_is_refused)
    assert await status("EdDSA") == 200


@on_one_store
async def test_no_other_page_may_call_with_the_token_that_a_proxy_adds(serve, issuer):
    api = await serve(allowed_origins="https://app.example", **KEYED, **issuer.settings)
    await give(root(api), "all", "groups", "all", "write")
    for headers, status in (
        ({"Origin": "https://app.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "image"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ({"Origin": api.url}, 200),
    ):
        assert (await api.get(REQUESTS, key=issuer.token(), headers=headers)).status == status, headers
    answer(await root(api).get(REQUESTS, headers={"Origin": "https://app.example"}))


@on_one_store
async def test_issuer_needs_an_audience_https_and_a_root_key(serve, issuer):
    for settings, naming in (
        ({"oidc_audience": ""}, "go together"),
        ({"oidc_issuer": "http://login.example"}, "https"),
    ):
        with pytest.raises(SetupError, match=naming):
            Settings(**issuer.settings | settings)
    with pytest.raises(SetupError, match="ACTIVITY_API_KEYS"):
        await serve(**issuer.settings)
