import asyncio
import json

import pytest
from aiohttp import web

from tests.support.machine import free_port
from tests.support.waiting import eventually
from tests.wrapper.servers import Gate, Stall, cancel, ended, file_for, one_store, until, uuid_of

START, TOKEN = "/servers/db1/tasks", "t0ken+of/the-api"
HOOK = f"/hooks/tasks?token={TOKEN}"
CALLBACK = f'{{ path = "/hooks/tasks", token = "{TOKEN}", task_id = "poll.body.task || poll.query.task" }}'


def calling_back(upstream, **changes):
    return file_for(upstream.url, **{"poll": None, "timeout": 600, "callback": CALLBACK} | changes)


async def tell(wrapper, task=0, url="", **news):
    return (await wrapper.post(url + HOOK, json={"task": str(task), **news})).status


async def test_callbacks_to_any_wrapper_move_a_task_on_and_end_it(api, wrap, upstream):
    file = calling_back(upstream, keep_body="true", result='"{size: poll.body.size, of: call.path.server}"')
    first, second = await wrap(file), await wrap(file)
    uuid = uuid_of(await first.post(START, json={"notify": first.url + HOOK}))
    for wrapper, percent in ((first, 20), (second, 60)):
        assert await tell(wrapper, status="running", percent=percent) == 200
        await until(api, uuid, lambda record, percent=percent: record["progress"] == percent)
    assert await tell(first, status="running", percent=30) == 200
    reply = await second.post(
        "/hooks/tasks?task=0", json={"status": "done", "size": TOKEN}, headers={"Authorization": f"Bearer {TOKEN}"}
    )
    record = await ended(api, uuid)
    assert (reply.status, record["outcome"], record["result"]) == (200, "succeeded", {"size": "REDACTED", "of": "db1"})
    assert (TOKEN in json.dumps(record), len(upstream.calls)) == (False, 1)
    assert 30 not in [each["progress"] for each in (await api.get(f"/v1/requests/{uuid}/history")).json["items"]]


@pytest.mark.parametrize("succeeded", ["poll.body.status == 'done'", "poll.body.status == 'done' && start.body.status"])
async def test_first_end_counts_though_it_came_before_the_start_was_answered(api, wrap, upstream, succeeded):
    wrapper = await wrap(calling_back(upstream, succeeded=f'"{succeeded}"'))
    upstream.stall = Stall(lambda *_: True)
    starting = asyncio.create_task(wrapper.post(START))
    await upstream.stall.wait()
    for status in ("running", "done", "done", "running", "error"):
        assert await tell(wrapper, status=status) == 200
    upstream.stall.resume.set()
    assert (await ended(api, uuid_of(await starting)))["outcome"] == "succeeded"


@one_store
async def test_end_of_an_earlier_task_with_the_same_id_is_ignored(api, wrap, upstream):
    wrapper = await wrap(calling_back(upstream))
    upstream.answer = lambda _: web.json_response({"id": 0}, status=202)
    for number in range(40):
        uuid = uuid_of(await wrapper.post(START))
        assert await tell(wrapper, status=["done", "error"][number % 2]) == 200
        assert (await ended(api, uuid))["outcome"] == ["succeeded", "failed"][number % 2]


@one_store
async def test_what_is_not_stored_is_refused_and_never_passed_on(wrap, upstream):
    wrapper, away = await wrap(calling_back(upstream)), f"http://127.0.0.1:{free_port()}"
    for method, path, body, status in (
        ("POST", "/hooks/tasks", "{}", 401),
        ("POST", "/hooks//./tasks/?token=%ff", "{}", 401),
        ("GET", HOOK, None, 405),
        ("POST", HOOK, "{", 400),
        ("POST", HOOK, '{"task": [1]}', 400),
        ("POST", HOOK, " " * 1_100_000, 413),
        ("POST", HOOK, json.dumps({"task": 1, "status": "x" * 300_000}), 413),
    ):
        assert (await wrapper.request(method, path, data=body)).status == status
    assert await tell(await wrap(calling_back(upstream), url=away), status="done") == 503
    assert (upstream.calls, await wrapper.metric('callbacks_total{result="refused"}')) == ([], 7)


@one_store
async def test_result_that_is_too_large_costs_only_itself(api, wrap, upstream):
    wrapper = await wrap(calling_back(upstream, result='"poll.body"'))
    uuid = uuid_of(await wrapper.post(START))
    assert await tell(wrapper, status="done", report="x" * 1_000_000) == 200
    record = await ended(api, uuid)
    assert (record["outcome"], "too large" in record["display_message"]) == ("succeeded", True)


@one_store
async def test_callbacks_that_nobody_follows_take_bounded_room_which_no_weaker_key_reaches(
    serve, wrap, upstream, listen
):
    api, written = await serve(api_keys="write:both,work:both,write:weak"), []

    def note(method, path, body):
        written.extend([(path, json.loads(body))] if method == "PUT" and ":callbacks:" in path else [])

    gate = await listen((gate := Gate(api.url)).handle, gate)
    gate.before = Stall(note)
    wrapper = await wrap(calling_back(upstream), url=gate.url, key="both")
    assert {await tell(wrapper, status="running", percent=number) for number in range(50)} == {200}
    assert [await tell(wrapper, status="done", percent=number) for number in range(34)] == [200] * 32 + [503] * 2
    assert {(body["ttl"], len(body["value"]) <= 32) for _, body in written} == {(87_000, True)}
    for method in ("GET", "PUT", "DELETE"):
        terms = {"headers": {"Authorization": "Bearer weak"}, "json": {"value": []} if method == "PUT" else None}
        assert (await api.request(method, written[0][0], **terms)).status == 403


@one_store
async def test_poll_stands_beside_it_and_a_task_that_called_back_may_be_forgotten(api, wrap, upstream):
    file = calling_back(upstream, poll='{ url = "/tasks/{task_id}", every = 0.05 }', timeout=None, lease=60)
    follower = await wrap(file)
    uuids = [uuid_of(await follower.post(f"/servers/db{number}/tasks")) for number in range(3)]
    await eventually(lambda: len({call.path for call in upstream.calls}) == 6)
    upstream.tasks[0]["status"] = "error"
    await cancel(api, uuids[1])
    await eventually(lambda: upstream.tasks[1]["status"] == "stopped")
    assert (await ended(api, uuids[0]))["error"]["message"].endswith("answered with 200.")
    assert await tell(await wrap(file), 2, status="done") == 200
    upstream.answer = lambda _: web.Response(status=404)
    assert (await ended(api, uuids[2]))["outcome"] == "succeeded"


def of_the_note(wanted):
    return lambda method, path, _: method == wanted and ":callbacks:" in path


def the_end(method, path, body):
    return method == "PUT" and b'"state":2' in body


@pytest.mark.parametrize(
    ("side", "step"),
    [
        ("after", of_the_note("GET")),
        ("before", of_the_note("PUT")),
        ("after", of_the_note("PUT")),
        ("before", the_end),
        ("after", the_end),
    ],
    ids=["read", "storing", "stored", "ending", "ended"],
)
async def test_callback_that_was_answered_survives_a_kill_at_any_step(
    api, wrap, spawn_wrapper, upstream, listen, side, step
):
    """The API sends again only what was not answered."""
    gate = await listen((gate := Gate(api.url)).handle, gate)
    doomed = await spawn_wrapper(calling_back(upstream), url=gate.url)
    uuid = uuid_of(await doomed.post(doomed.front + START))
    await until(api, uuid, lambda record: record["attempt"])
    setattr(gate, side, stall := Stall(step))
    telling = asyncio.create_task(tell(doomed, url=doomed.front, status="done"))
    await stall.wait()
    if step is the_end:
        assert await telling == 200
    await doomed.kill()
    (status,) = await asyncio.gather(telling, return_exceptions=True)
    heir = await wrap(calling_back(upstream))
    if status != 200:
        assert await tell(heir, status="done") == 200
    assert (await ended(api, uuid))["outcome"] == "succeeded"
