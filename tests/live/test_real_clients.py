"""Chromium's own EventSource and WebSocket, and a real nginx."""

import asyncio
import re
import shutil
from contextlib import suppress

import aiohttp
import pytest
from aiohttp import web

from tests.live.clients import SECRET, Events, Socket, token
from tests.support.api import Api, ServedApi
from tests.support.machine import CHECKOUT, free_port
from tests.support.waiting import eventually
from tests.tracking.calls import answer, create, update

SUBSCRIBE = """([url, token]) => {
    window.seen = {cookie: [], parameter: [], socket: []};
    const into = name => message => seen[name].push(JSON.parse(message.data));
    const events = `${url}/v1/events?topic=value:motd`;
    document.cookie = `activity_token=${token}; path=/v1/events; samesite=strict`;
    new EventSource(events, {withCredentials: true}).onmessage = into("cookie");
    new EventSource(`${events}&access_token=${token}`).onmessage = into("parameter");
    window.socket = new WebSocket(`${url.replace("http", "ws")}/v1/socket`, ["bearer", token]);
    socket.onopen = () => socket.send(JSON.stringify({op: "subscribe", topic: "value:motd"}));
    socket.onmessage = into("socket");
}"""
ALL_SAW = "([type, value]) => Object.values(seen).every(all => all.some(e => e.type == type && e.item?.value == value))"


@pytest.fixture
async def site():
    async def blank(_):
        return web.Response(text="<title>An application</title>", content_type="text/html")

    app = web.Application()
    app.router.add_get("/", blank)
    served = await ServedApi.start(web.AppRunner(app))
    yield served
    await served.stop()


async def test_page_on_another_origin_follows_a_value_with_a_token_that_no_log_holds(site, page, spawn):
    env = {"ACTIVITY_API_KEYS": "write:w", "ACTIVITY_TOKEN_SECRET": SECRET, "ACTIVITY_ALLOWED_ORIGINS": site.url}
    here, there = await asyncio.gather(spawn("--access-log", "--log-level", "debug", env=env), spawn(env=env))
    key = token(topics=["value:*"], set=["value:motd"])
    await page.goto(site.url)
    await page.evaluate(SUBSCRIBE, [here.url, key])
    await page.wait_for_function(ALL_SAW, arg=["synced", None])
    answer(await there.put("/v1/values/motd", json={"value": "from afar"}, key="w"), 201)
    await page.wait_for_function(ALL_SAW, arg=["changed", "from afar"])
    await page.evaluate("socket.send(JSON.stringify({op: 'set', name: 'motd', value: 'by socket'}))")
    await page.wait_for_function(ALL_SAW, arg=["changed", "by socket"])
    put = (
        "([url, key]) => fetch(url, {method: 'PUT', headers: {Authorization: `Bearer ${key}`}, body: '{\"value\": 3}'})"
    )
    await page.evaluate(put, [f"{there.url}/v1/values/motd", key])
    await page.wait_for_function(ALL_SAW, arg=["changed", 3])
    assert await here.stop() == 0
    assert "/v1/events" in here.log
    assert key.split(".")[2] not in here.log


@pytest.fixture
async def nginx(tmp_path):
    """`await nginx(location)` serves one location block, and otherwise has nginx's defaults."""
    program, started = shutil.which("nginx") or pytest.skip("nginx is not installed"), []

    async def start(location):
        port = free_port()
        folders = "".join(
            f"{kind}_temp_path {tmp_path};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        http = f"access_log off; {folders} server {{ listen 127.0.0.1:{port}; {location} }}"
        file = tmp_path / f"{port}.conf"
        file.write_text(f"daemon off; master_process off; pid {file}.pid; events {{}} http {{ {http} }}")
        process = await asyncio.create_subprocess_exec(program, "-e", "stderr", "-c", file)
        proxy = Api(f"http://127.0.0.1:{port}")
        started.append((process, proxy))

        async def answers():
            with suppress(aiohttp.ClientError):
                return await proxy.get("/healthz")

        await eventually(answers)
        return proxy

    yield start
    for process, proxy in started:
        await proxy.session.close()
        process.terminate()
        await process.wait()


@pytest.mark.slow
async def test_events_pass_nginx_as_it_comes_and_the_socket_with_the_manuals_lines(api, nginx):
    (documented,) = re.findall(r"```nginx\n(.*?)```", (CHECKOUT / "docs" / "live.md").read_text("utf-8"), re.DOTALL)
    plain = await nginx(f"location / {{ proxy_pass {api.url}; }}")
    upgrading = await nginx(documented.replace("http://127.0.0.1:8081", api.url))
    upgrading.session.headers["Origin"] = upgrading.url
    record = await create(api)
    topic = f"request:{record['uuid']}"
    watchers = [
        await Events.open(plain, topic),
        await Events.open(upgrading, topic),
        await Socket.open(upgrading, topic),
    ]
    assert [await watcher.snapshot() for watcher in watchers] == [[record]] * 3
    await update(api, record, state=1)
    for watcher in watchers:
        await watcher.expect("changed", state=1)
