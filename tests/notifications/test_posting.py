"""The address that is called, the way there, and the replies that are understood."""

import pytest
from aiohttp import web

from activity_service.errors import SetupError
from activity_service.notifications.networks import DENIED
from activity_service.settings import Settings
from tests.notifications.receivers import subscribe, try_out
from tests.notifications.test_messages import chat
from tests.web.marks import on_one_store


@on_one_store
async def test_address_is_sent_as_given(api, receiver):
    kept = ("/in/a%40b?scope=%2Fx%2Fy", "/a/./b/../%7e%2f?x=a+b%20c&y=%3D&z[]=1", "//a;b?c?d")
    sent = dict(zip(kept, kept, strict=True)) | {"/é/100%?q=<#part": "/%C3%A9/100%25?q=%3C", "?a=1": "/?a=1"}
    for number, given in enumerate(sent):
        await subscribe(api, number, url=f"http://127.0.0.1:{receiver.port}{given}")
        await try_out(api, number)
    assert [each.path for each in receiver.received] == list(sent.values())


@on_one_store
@pytest.mark.parametrize("field", ["url", "notify"])
async def test_reply_with_a_long_header_is_read(api, receiver, field):
    receiver.replies = [web.Response(headers={"Content-Security-Policy": "x" * 60_000})]
    await subscribe(api, **{field: receiver.url if field == "url" else chat(receiver)})
    assert (await try_out(api))["status"] == "delivered"


@on_one_store
@pytest.mark.parametrize("field", ["url", "notify"])
async def test_proxy_setting_is_the_one_way_out(serve, listen, monkeypatch, field):
    proxy, other_proxy, receiver, denied = await listen(), await listen(), await listen(), await listen("127.0.0.2")
    monkeypatch.setenv("HTTP_PROXY", f"http://127.0.0.1:{other_proxy.port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    api = await serve(followers=False, webhook_deny="127.0.0.2", webhook_proxy=f"http://ann:pw@127.0.0.1:{proxy.port}")
    plain, secure = ("http", "https") if field == "url" else ("mmost", "mmosts")

    async def error_from(name, url):
        await subscribe(api, name, **{field: url})
        return (await try_out(api, name))["last_error"]

    proxy.replies = [200, 407]
    assert await error_from("plain", f"{plain}://127.0.0.1:{receiver.port}/in") is None
    refused = await error_from("secure", f"{secure}://127.0.0.1:{receiver.port}/in")
    assert refused == {"url": "The proxy answered 407.", "notify": "Mattermost did not take the message."}[field]
    assert await error_from("denied", f"{plain}://127.0.0.2:{denied.port}/in") == DENIED
    assert [each.headers["Proxy-Authorization"] for each in proxy.received] == ["Basic YW5uOnB3"] * 2
    assert other_proxy.received == receiver.received == denied.received == []


def test_bad_proxy_stops_the_start_and_is_not_quoted():
    with pytest.raises(SetupError, match="--webhook-proxy") as refused:
        Settings(webhook_proxy="socks5://ann:hunter2@127.0.0.1")
    assert "hunter2" not in str(refused.value)
