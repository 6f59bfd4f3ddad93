"""Only a key with both write and work says what a wrapper calls, and only such a key or a worker sees its keys."""

import asyncio
import json

import pytest
from aiohttp import web

from activity_service.wrapper.routes import MARK
from tests.live.clients import SECRET, Socket, token
from tests.support.waiting import eventually
from tests.wrapper.servers import Stall, ended, file_for, one_store, until, uuid_of

ALL, START, ROUTE = "/v1/requests", "/servers/db1/tasks", "POST /servers/{server}/tasks"
FORGED = {"queue": "jobs", "data": {MARK: {"route": ROUTE, "task": {"task_id": "/admin/report"}}}}
CANCEL = {"state": 2, "outcome": "canceled"}
WHOLE_URLS = {"poll": '{ url = "{task_id}", every = 0.05 }', "cancel": '{ method = "DELETE", url = "{task_id}" }'}


@pytest.fixture
async def api(serve):
    """Its own calls have a `read` key."""
    api = await serve(api_keys="read:reads,write:writes,work:works,write:both,work:both,admin:all", token_secret=SECRET)
    get = api.get
    api.get = lambda path, key="reads", **options: get(path, key=key, **options)
    return api


def is_refused(reply):
    return (reply.status, reply.json.get("code")) == (403, "insufficient_scope")


async def test_a_weaker_key_cannot_post_a_wrappers_notes(api):
    for sent in (FORGED, FORGED | CANCEL, FORGED | {"exclusive": "queue"}):
        assert is_refused(await api.post(f"{ALL}?on_conflict=replace", json=sent, key="writes"))
    batch = await api.post("/v1/batch", json={"items": [FORGED, {"queue": "jobs"}]}, key="writes")
    assert [item["status"] for item in batch.json["items"]] == [403, 201]
    plain = f"{ALL}/{batch.json['items'][1]['uuid']}"
    assert is_refused(await api.put(plain, json=FORGED, key="writes"))
    assert [record["data"].get(MARK) for record in (await api.get(ALL)).json["items"]] == [None]
    assert [(await api.post(ALL, json=FORGED, key=key)).status for key in ("both", "all")] == [201, 201]
    assert (await api.post("/v1/batch", json={"items": [FORGED]}, key="both")).json["items"][0]["status"] == 201


async def test_a_weaker_key_may_annotate_and_cancel_a_wrappers_request_but_not_change_what_is_called(api):
    path = f"{ALL}/{(await api.post(ALL, json=FORGED | {'secrets': {'task': 1}}, key='both')).json['uuid']}"
    (job,) = (await api.post("/v1/queues/jobs/claim", json={"lease": 600}, key="works")).json["items"]
    worker = {"key": "works", "headers": {"Lease-Token": job["lease"]["token"]}}
    changes = [{"data": {MARK: notes}} for notes in (None, 1, {"task": {"task_id": "/x"}}, {"ended_by_api": True})]
    changes += [{name: "/x"} for name in ("url", "method", "body", "task_id")]
    changes += [{"headers": {"a": "b"}}, {"secrets": {"task": 2}}, {"secrets": None}, {"not_before": job["created"]}]
    for change in changes:
        for method, caller in (("PUT", {"key": "writes"}), ("PATCH", worker)):
            for sent in (change, change | CANCEL):
                assert is_refused(await api.request(method, path, json=sent, **caller)), sent
    assert (await api.put(path, json={"queue": "other"}, key="writes")).status == 400
    assert (await api.get(path)).json["version"] == job["version"]

    assert (await api.put(path, json={"data": {"ticket": 7}, "timeout": 600}, key="writes")).status == 200
    assert (await api.put(path, json=(await api.get(path)).json | CANCEL, key="writes")).status == 200
    assert (await api.post(f"{path}/retry", key="writes")).json["code"] == "not_retryable"
    assert (await api.delete(path, key="writes")).status == 204
    assert is_refused(await api.post(ALL, json=FORGED | {"uuid": job["uuid"]}, key="writes"))


async def test_a_trigger_carries_no_notes_of_a_weaker_caller(api):
    assert is_refused(await api.put("/v1/triggers/t", json={"request": FORGED}, key="writes"))
    hook = (await api.put("/v1/triggers/t", json={"request": {"queue": "jobs"}}, key="all")).json["hook_url"]
    assert (await api.post("/v1/triggers/t/run", json=FORGED, key="writes")).status == 400
    path = f"{ALL}/{(await api.post(hook, json=FORGED)).json['uuid']}"
    assert is_refused(await api.put(path, json=FORGED, key="writes"))
    assert MARK not in (await api.get(path)).json["data"]


async def test_a_wrappers_values_are_changed_by_no_weaker_key_or_token(api):
    name = "wrapper:jobs:cancels:since"
    assert (await api.put(f"/v1/values/{name}", json={"value": 1}, key="both")).status == 201
    for key in ("writes", token(set=["*"])):
        assert is_refused(await api.put(f"/v1/values/{name}", json={"value": 2}, key=key))
        assert is_refused(await api.delete(f"/v1/values/{name}", key=key))
        socket = await Socket.open(api, key=key)
        assert (await socket.ask(op="set", name=name, value=2))["code"] == "insufficient_scope"
        assert (await socket.ask(op="set", name="wrapper:colour", value=2))["type"] == "ok"
        await socket.close()
    assert (await api.get(f"/v1/values/{name}")).json["value"] == 1


async def test_a_write_key_cancels_a_wrapped_task(api, wrap, upstream):
    uuid = uuid_of(await (await wrap(file_for(upstream.url), key="both")).post(START))
    assert (await api.put(f"{ALL}/{uuid}", json=CANCEL, key="writes")).status == 200
    await eventually(lambda: upstream.tasks[0]["status"] == "stopped")


@one_store
@pytest.mark.parametrize("queue", ["jobs", "another-wrappers"])
async def test_a_request_that_is_swapped_during_its_start_steers_nothing(api, wrap, upstream, queue):
    upstream.stall = Stall(lambda method, *_: method == "POST")
    upstream.answer = lambda _: web.json_response({"id": "report", "status": "done"})
    wrapper = await wrap(file_for(upstream.url, lease=600, **WHOLE_URLS), key="both")
    calling = asyncio.create_task(wrapper.post(START))
    await upstream.stall.wait()
    (own,) = (await api.get(ALL)).json["items"]
    await api.delete(f"{ALL}/{own['uuid']}", key="writes")
    other = {"uuid": own["uuid"], "queue": queue, "url": f"{upstream.url}/admin/", "not_before": own["not_before"]}
    assert (await api.post(ALL, json=other, key="writes")).status == 201
    upstream.stall.resume.set()
    await calling
    record = await ended(api, own["uuid"])
    assert [call.path for call in upstream.calls[1:]] == (["/servers/db1/report"] if queue == "jobs" else [])
    assert (MARK in record["data"]) == (queue == "jobs")


@one_store
async def test_notes_of_the_wrong_type_from_before_the_guard_stop_nothing(api, wrap, upstream):
    await api.put("/v1/values/wrapper:jobs:cancels:since", json={"value": ["soon"]}, key="all")
    for notes in ({"route": []}, {"route": ROUTE, "task": 1}):
        uuid = (await api.post(ALL, json={"queue": "jobs", "data": {MARK: notes}} | CANCEL, key="all")).json["uuid"]
        await api.put(f"/v1/values/wrapper:jobs:cancels:{uuid}", json={"value": 1}, key="all")
    uuid = uuid_of(await (await wrap(file_for(upstream.url), key="both")).post(START))
    await api.put(f"{ALL}/{uuid}", json=CANCEL, key="writes")
    await eventually(lambda: upstream.tasks[0]["status"] == "stopped")


async def test_a_key_in_a_poll_url_is_used_by_any_wrapper_and_shown_to_no_reader(api, wrap, upstream):
    def answer(call):
        url = f"/ops/{upstream.count('POST')}?code=s3cret&v=1" if call.method == "POST" else call.raw_path
        return web.json_response({"id": url, "status": status, "text": f"See {url} for more.", "link": "/f?sig=kept"})

    status, upstream.answer = "running", answer
    text = file_for(upstream.url, message='"poll.body.text"', result='"poll.body"', **WHOLE_URLS)
    first = await wrap(text, key="both")
    kept, canceled = [uuid_of(await first.post(f"/servers/db{number}/tasks")) for number in range(2)]
    running = await until(api, kept, lambda record: record["display_message"])
    await first.stop()
    await api.put(f"{ALL}/{canceled}", json=CANCEL, key="writes")
    await wrap(text, key="both")
    await eventually(lambda: upstream.count("DELETE"))
    status = "done"
    done = await ended(api, kept)

    assert {call.raw_path for call in upstream.calls[1:] if call.method != "POST"} == {
        f"/ops/{number}?code=s3cret&v=1" for number in (1, 2)
    }
    assert (done["task_id"], done["result"]["link"]) == ("/ops/1?code=REDACTED&v=1", "/f?sig=kept")
    notes = f"wrapper:jobs:cancels:{canceled}"
    shown = [await api.get(path) for path in (ALL, f"{ALL}/{kept}/history", f"/v1/values/{notes}")]
    assert "s3cret" not in json.dumps([running, *(reply.json for reply in shown)])
    for key in ("reads", "writes", token(topics=["*"])):
        assert is_refused(await api.get(f"/v1/values/{notes}:secret", key=key))
        assert is_refused(await api.get("/v1/events", params={"topic": f"value:{notes}:secret"}, key=key))
