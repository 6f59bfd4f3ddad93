"""`auth` and `ca`."""

import asyncio
import json
import ssl
import sys

import aiohttp
import pytest
from aiohttp import web
from structlog.testing import capture_logs

from tests.support.cable import Cable
from tests.support.machine import CHECKOUT
from tests.support.sign_in import provider
from tests.support.waiting import eventually
from tests.wrapper.servers import TaskApi, cancel, ended, file_for, one_store, until, uuid_of

START = "/servers/db1/tasks"
CLIENT = {"client_id": "wrapper", "client_secret": "a s3cret:+%"}


def with_auth(upstream, auth, **changes):
    return file_for(upstream.url, **changes).replace('headers = { Authorization = "Bearer own" }', f"auth = {auth}")


def bearer_of(call):
    return call.headers.get("Authorization", "").removeprefix("Bearer ")


def accepting(upstream, *tokens):
    """It quotes a token that it refuses."""

    def answer(call):
        if call.method != "POST" and bearer_of(call) not in tokens:
            return web.json_response({"error": f"{bearer_of(call)} is not valid"}, status=401)
        return None

    upstream.answer = answer


@pytest.mark.slow
async def test_a_task_outlasts_a_real_providers_tokens_and_its_outage(api, spawn_wrapper, listen):
    registration = CLIENT | {"grant_types": ["client_credentials"], "response_types": [], "redirect_uris": []}
    async with provider(registration | {"token_endpoint_auth_method": "client_secret_post"}, {}) as issuer:
        tasks, valid = TaskApi(), []

        async def checking(call):
            if call.method == "GET":
                form = CLIENT | {"token": bearer_of(call)}
                async with aiohttp.request("POST", f"{issuer}/token/introspection", data=form) as reply:
                    told = await reply.json()
                if not told["active"] or told["scope"] != "jobs":
                    return web.Response(status=401)
                valid.append(bearer_of(call))
                tasks.tasks[0]["caller"] = f"Bearer {bearer_of(call)}"
            return await tasks.handle(call)

        upstream, cable = await listen(checking, tasks), Cable("127.0.0.1", int(issuer.rpartition(":")[2]))
        await cable.plug_in()
        example = (CHECKOUT / "examples/login.toml").read_text()
        auth = next(line for line in example.splitlines() if line.startswith("auth = ")).removeprefix("auth = ")
        file = with_auth(upstream, auth, failed='"poll.status >= `402`"', result='"poll.body"')
        env = {"TOKEN_URL": f"http://127.0.0.1:{cable.port}/token", "CLIENT_SECRET": CLIENT["client_secret"]}
        wrapper = await spawn_wrapper(file, env=env)
        uuid = uuid_of(await wrapper.post(wrapper.front + START))
        await eventually(lambda: len(set(valid)) > 3, timeout=60)
        cable.pull_out()
        await until(api, uuid, lambda record: "auth: there is no token" in (record["display_message"] or ""))
        tasks.tasks[0]["status"] = "done"
        await cable.plug_in()
        record = await ended(api, uuid)
        cable.pull_out()
    assert (record["outcome"], record["result"]["caller"]) == ("succeeded", "Bearer REDACTED")
    metrics, history = await wrapper.get("/metrics"), await api.get(f"/v1/requests/{uuid}/history")
    assert 'login_failures_total{cause="no_token"} 0' not in metrics.text
    assert "The wrapper got no token" in wrapper.log
    assert not [each for each in (*valid, "s3cret") if each in f"{record}{history.text}{metrics.text}{wrapper.log}"]


@one_store
@pytest.mark.parametrize("source", ["file", "command"])
async def test_a_token_is_renewed_after_a_401_and_refusals_show(api, wrap, upstream, tmp_path, source):
    (file := tmp_path / "token").write_text("first-token\r\n", "utf-8-sig")
    reading = [sys.executable, "-c", f"import sys; sys.stdout.buffer.write(open({str(file)!r}, 'rb').read())"]
    auth = '{ file = "token" }' if source == "file" else f"{{ command = {json.dumps(reading)} }}"
    wrapper = await wrap(with_auth(upstream, auth))
    accepting(upstream, "second-token")
    with capture_logs() as logged:
        uuid = uuid_of(await wrapper.post(START, headers={"Authorization": "Bearer callers"}))
        await until(api, uuid, lambda record: "answered 401" in (record["display_message"] or ""))
        await upstream.polled(2)
    assert [line["event"] for line in logged].count("The API refuses the wrapper's polls") == 1
    assert await wrapper.metric('login_failures_total{cause="refused"}')
    assert [bearer_of(call) for call in upstream.calls[:2]] == ["callers", "first-token"]
    file.write_text("second-token")
    await until(api, uuid, lambda record: record["display_message"] is None)
    await cancel(api, uuid)
    await eventually(lambda: upstream.tasks[0]["status"] == "stopped")


@one_store
async def test_many_refused_polls_share_few_renewals(wrap, upstream, listen):
    asked = []

    async def issue(call):
        asked.append(await call.post())
        return web.json_response({"access_token": f"token-{len(asked):04}", "expires_in": "3600"})

    url = (await listen(issue)).url
    wrapper = await wrap(with_auth(upstream, f'{{ token_url = "{url}", client_id = "a", client_secret = "b" }}'))
    accepting(upstream)
    for number in range(50):
        await wrapper.post(f"/servers/db{number}/tasks")
    await upstream.polled(150)
    assert 2 <= len(asked) < 12


@one_store
@pytest.mark.parametrize(
    ("auth", "told"),
    [
        ('{ file = "absent" }', "its file can't be read"),
        ('{ command = ["sh", "-c", "echo s3cret; echo s3cret >&2; exit 3"] }', "its command exited with 3"),
        ('{ command = ["echo", "two s3cret words"] }', "something else than one token"),
        ('{ command = ["yes", "s3cret"] }', "over 65,536 bytes"),
    ],
)
async def test_without_a_token_no_poll_is_sent_and_the_request_says_why(api, wrap, upstream, auth, told):
    uuid = uuid_of(await (await wrap(with_auth(upstream, auth))).post(START))
    record = await until(api, uuid, lambda record: told in (record["display_message"] or ""))
    assert (record["outcome"], upstream.count("GET"), "s3cret" in str(record)) == (None, 0, False)


@one_store
async def test_ca_is_trusted_for_the_callers_calls_and_the_wrappers_own(api, wrap, listen, tmp_path):
    key, certificate = tmp_path / "api.key", tmp_path / "company.pem"
    making = await asyncio.create_subprocess_exec(
        *("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test"),
        *("-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate),
    )
    assert await making.wait() == 0
    tasks = TaskApi()
    tasks.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tasks.tls.load_cert_chain(certificate, key)
    file = file_for((await listen(tasks.handle, tasks)).url.replace("http", "https"))
    stranger = await wrap(file)
    assert "Certificate" in (await stranger.post(START)).json["detail"]
    await stranger.stop()
    uuid = uuid_of(await (await wrap(f'ca = "company.pem"\n{file}')).post(START))
    tasks.tasks[0]["status"] = "done"
    assert (await ended(api, uuid))["outcome"] == "succeeded"
