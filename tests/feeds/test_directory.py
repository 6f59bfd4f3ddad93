"""A real directory that is in turn right, slow, down and wrong."""

import asyncio

import pytest
from aiohttp import web

from tests.feeds.calls import BRISK, delivered, feed, follow, post, standing, who_got
from tests.support.machine import free_port
from tests.support.waiting import ShiftedClock

LONG_HEADER = {"Content-Security-Policy": "x" * 9000}


class Directory:
    def __init__(self):
        self.port = free_port()
        self.calls = []
        self.instead = None
        self._runner = None

    async def start(self):
        app = web.Application()
        app.router.add_get("/base/{route}", self._answer)
        self._runner = web.AppRunner(app, handler_cancellation=True)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def stop(self):
        await self._runner.cleanup()

    async def _answer(self, request):
        asked = request.match_info["route"], *request.query.values()
        self.calls.append(asked)
        if self.instead:
            return await self.instead()
        known = {
            ("audience", "ann", "acme"): {"users": ["ann", "cat", "dan", "cat"]},
            ("data", "node://17", "doc.create"): {"data": {"title": "Plan"}},
            ("templates", "doc.generic"): {"templates": {"json": "{{ user }} wrote {{ data.title }}", "html": "{% if"}},
        }
        return web.json_response(known.get(asked), status=200 if asked in known else 404, headers=LONG_HEADER)


@pytest.fixture
async def directory():
    started = Directory()
    await started.start()
    yield started
    await started.stop()


@pytest.fixture
def clock():
    return ShiftedClock()


@pytest.fixture
async def api(serve, directory, clock):
    url = f"http://feeds:hunter2@127.0.0.1:{directory.port}/base/"
    return await serve(clock=clock, directory_url=url, directory_timeout=0.5, directory_cache=2, **BRISK)


async def test_audience_data_and_templates_come_from_the_directory_and_are_cached(api, directory, clock):
    await follow(api, "ann", "bob")
    await api.post("/v1/feeds/users/dan/controls", json={"site": "acme"})
    posted = await asyncio.gather(*(delivered(api, site="acme", ref="node://17") for _ in range(3)))
    assert await who_got(api, posted[0]) == "cat acme"
    assert [entry["summary"] for entry in await feed(api, "users/cat")] == ["ann wrote Plan"] * 3
    assert directory.calls.count(("audience", "ann", "acme")) == directory.calls.count(("templates", "generic")) == 1
    clock.advance(3)
    await delivered(api, site="acme")
    assert directory.calls.count(("audience", "ann", "acme")) == 2
    unknown = await standing(api, await post(api, ref="node://0"), lambda shown: shown["reason"])
    assert (unknown["status"], unknown["reason"]) == ("PENDING", "ref: the directory does not know 'node://0'.")


async def test_posts_wait_while_the_directory_is_slow_down_or_wrong_and_none_is_lost(api, directory):
    def answering(**options):
        async def respond():
            return web.Response(**options)

        return respond

    troubles = [
        (asyncio.Event().wait, "TimeoutError"),
        (answering(status=500), "500"),
        (answering(status=302, headers={"Location": "/base/elsewhere"}), "302"),
        (answering(text="<html>"), "not valid JSON"),
        (answering(text=""), "empty"),
        (answering(text='{"templates": 7}'), "Expected `object`"),
        (answering(body=b" " * 9_000_000), "over"),
        (None, "ClientConnectorError"),
    ]
    posted = []
    for directory.instead, naming in troubles:
        if directory.instead is None:
            await directory.stop()
        posted.append(await post(api, site="acme"))
        waiting = await standing(api, posted[-1], lambda shown: shown["reason"])
        assert waiting["status"] == "POSTED"
        assert naming in waiting["reason"] or "ServerDisconnectedError" in waiting["reason"]
        assert "hunter2" not in waiting["reason"]
    await directory.start()
    for post_id in posted:
        await standing(api, post_id)
        assert await who_got(api, post_id) == "cat dan acme"
