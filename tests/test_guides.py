"""Each guide works from its start to its end."""

import asyncio
import shutil
import ssl
from contextlib import suppress

import aiohttp
import pytest
from aiosmtpd.controller import Controller

from tests.live.clients import Socket
from tests.support.api import Api
from tests.support.machine import CHECKOUT, free_port
from tests.support.manual import DOCS, blocks_in, reading
from tests.support.waiting import eventually

GUIDES = DOCS / "guides"

on_sqlite = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
pytestmark = pytest.mark.slow


def needs(program):
    return shutil.which(program) or pytest.skip(f"{program} is not installed")


@on_sqlite
@pytest.mark.parametrize("name", ["cron.md", "git.md", "queue.md"])
async def test_guide_works_on_a_new_service(name, api, tmp_path):
    async with reading(tmp_path, api) as reader:
        await reader.follow(GUIDES / name)


@on_sqlite
async def test_wrapping_guide_works_on_a_new_service(api, tmp_path):
    example = (CHECKOUT / "examples/callback.toml").read_text()
    (tmp_path / "callback.toml").write_text(example.replace("8090", port := str(free_port())))
    async with reading(tmp_path, api, ports={"8090": port}) as reader:
        await reader.follow(GUIDES / "wrap.md", {"--seconds 30": "--seconds 4", "wrap examples/": "wrap "})


class Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(envelope.content.decode())
        return "250 OK"


@on_sqlite
async def test_notification_guide_sends_a_test_and_a_failure_by_mail(api, tmp_path):
    server = Controller(mails := Mailbox(), hostname="127.0.0.1", port=free_port())
    server.start()
    try:
        async with reading(tmp_path, api) as reader:
            local = {"mailtos://USER:PASSWORD@smtp.example": f"mailto://127.0.0.1:{server.port}"}
            await reader.follow(GUIDES / "notified.md", local)
    finally:
        server.stop()
    assert len(mails) == 2


async def test_production_guide_works_on_cassandra(cassandra_url, tmp_path):
    needs("promtool")
    async with reading(tmp_path, ACTIVITY_SETTLE_TIME="2") as reader:
        await reader.follow(GUIDES / "production.md", {"cassandra://db1,db2,db3/activity": f"'{cassandra_url}'"})


@pytest.fixture
async def proxy(api, tmp_path):
    """nginx with the production guide's lines, and a certificate of its own."""
    port, certificate = free_port(), tmp_path / "activity.pem"
    making = await asyncio.create_subprocess_exec(
        *("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test"),
        *("-addext", "subjectAltName=IP:127.0.0.1", "-keyout", tmp_path / "activity.key", "-out", certificate),
    )
    assert await making.wait() == 0
    (server,) = blocks_in(GUIDES / "production.md", "nginx")
    for theirs, ours in {"443": f"127.0.0.1:{port}", "/etc/ssl": tmp_path, "http://127.0.0.1:8081": api.url}.items():
        assert theirs in server
        server = server.replace(theirs, str(ours))
    folders = "".join(f"{kind}_temp_path {tmp_path};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    file = tmp_path / "nginx.conf"
    file.write_text(
        f"daemon off; master_process off; pid {file}.pid; events {{}} http {{ access_log off; {folders} {server} }}"
    )
    nginx = await asyncio.create_subprocess_exec(needs("nginx"), "-e", "stderr", "-c", file)
    client = Api(f"https://127.0.0.1:{port}")
    await client.session.close()
    trusting = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=certificate))
    async with aiohttp.ClientSession(connector=trusting) as client.session:
        yield client
    nginx.terminate()
    await nginx.wait()


@on_sqlite
async def test_production_guides_proxy_passes_a_large_batch_and_a_socket_over_tls(proxy):
    async def answers():
        with suppress(aiohttp.ClientError):
            return await proxy.get("/readyz")

    await eventually(answers)
    batch = await proxy.post("/v1/batch", json={"items": [{"body": "x" * 600_000}] * 2})
    assert [item["status"] for item in batch.json["items"]] == [201, 201]
    uuid = batch.json["items"][0]["uuid"]
    socket = await Socket.open(proxy, f"request:{uuid}")
    assert [request["uuid"] for request in await socket.snapshot()] == [uuid]
