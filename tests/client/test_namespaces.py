"""The clients in a namespace, and with a key that is taken back."""

import asyncio
from datetime import UTC, datetime

import pytest

from activity_service import client as errors
from activity_service.client import AsyncClient, Client
from tests.support.faults import FaultyStore
from tests.support.machine import free_port
from tests.support.teams import KEYED, ROOT, root, team
from tests.support.waiting import eventually
from tests.web.marks import on_one_store


def set_up_a_team(url):
    urls = [f"http://127.0.0.1:{free_port()}/ns/pay", f"{url}/ns/pay/"]
    with Client(url, ROOT) as top, Client(urls, ROOT) as admin:
        with pytest.raises(errors.NoNamespace):
            admin.me()
        assert top.put_namespace("pay") == top.namespace("pay") == list(top.namespaces())[1]
        key = admin.put_api_key("a/b", scopes=("write",), expires=datetime(2099, 1, 1, tzinfo=UTC))
        secrets = key.pop("secret"), admin.rotate_api_key("a/b")["secret"]
        assert list(admin.api_keys()) == [admin.api_key("a/b")] == [key | {"version": 2}]
        role = admin.put_role("staff", claim="groups", value="pay", scopes=["read"])
        assert list(admin.roles()) == [admin.role("staff")] == [role]

        with Client(urls, secrets[0]) as old, Client(urls, secrets[1]) as new, Client(url, secrets[1]) as outside:
            assert old.me() == new.me() == {"name": "key:a/b", "scopes": ["read", "write"], "namespaces": ["pay"]}
            request = admin.cancel(new.create(data={"file": "a"}).uuid)
            assert (request.created_by, request.ended_by) == ("key:a/b", "root:1")
            topic = f"request:{request.uuid}"
            with Client(urls, new.create_token("ann", topics=[topic], fields=["status"], ttl=60)["token"]) as user:
                assert next(user.watch(topic)).item == {"uuid": request.uuid, "version": 2, "status": "canceled"}
            with pytest.raises(errors.WrongNamespace) as wrong:
                outside.me()
            assert wrong.value.namespace == "pay"

        for _ in range(2):
            admin.delete_role("staff"), admin.delete_api_key("a/b")
        assert [each["action"] for each in admin.audit()][:3] == ["key.delete", "role.delete", "request.cancel"]
        top.put_namespace("pay", enabled=False)
        with pytest.raises(errors.NamespaceDisabled):
            admin.create()


@on_one_store
async def test_blocking_client_sets_up_a_team(serve):
    await asyncio.to_thread(set_up_a_team, (await serve(followers=False, **KEYED)).url)


@pytest.mark.slow
@on_one_store
async def test_watcher_and_worker_wait_out_an_instance_without_its_store_and_stop_at_a_revoked_key(serve, store):
    faulty = FaultyStore(store)
    api, cut_off = [await serve(each, followers=False, **KEYED) for each in (store, faulty)]
    member, events = await team(api, "pay", "read", "work"), []

    async def watch(client, forever):
        async for event in client.watch("value:motd", forever=forever):
            events.append(event)

    async def handle(job):
        events.append(job)

    async with (
        AsyncClient(member.url, member.key) as near,
        AsyncClient(member.at(cut_off).url, member.key, retry_for=1) as far,
    ):
        calls, stream = [], far._transport._open
        far._transport._open = lambda *arguments: calls.append(arguments) or stream(*arguments)
        impatient = asyncio.create_task(watch(far, False))
        callers = [
            asyncio.create_task(work)
            for client in (near, far)
            for work in (watch(client, True), client.work("q", handle, stop=asyncio.Event()))
        ]
        await eventually(lambda: len(events) == 3)
        faulty.fail(times=None)
        await root(api, "pay").delete("/v1/keys/ops")
        async with asyncio.timeout(30):
            ended = await asyncio.gather(*callers[:2], impatient, return_exceptions=True)
            assert [type(each) for each in ended] == [errors.Unauthorized, errors.Unauthorized, errors.Unavailable]
            assert not any(each.done() for each in callers[2:])
            faulty.heal()
            ended = await asyncio.gather(*callers[2:], return_exceptions=True)
        assert [type(each) for each in ended] == [errors.Unauthorized] * 2
        assert len(calls) < 60
