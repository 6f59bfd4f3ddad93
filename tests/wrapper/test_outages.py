import asyncio

import psutil
import pytest

from tests.support.waiting import eventually
from tests.wrapper.servers import Gate, Stall, cancel, ended, file_for, one_store, until, uuid_of

START = "/servers/db1/tasks"

# Whose call is held, which call that is, how many tasks have been started, and how the request ends.
RESOLUTIONS = {
    "request_made": ("after", lambda method, path, _: (method, path) == ("POST", "/v1/requests"), 0, "start_unknown"),
    "api_called": ("api", lambda method, *_: method == "POST", 1, "start_unknown"),
    "api_answered": ("before", lambda _, __, body: b'"task_id"' in body, 1, "start_unknown"),
    "start_recorded": ("after", lambda _, __, body: b'"task_id"' in body, 1, "succeeded"),
    "poll_sent": ("api", lambda method, *_: method == "GET", 1, "succeeded"),
    "end_learned": ("before", lambda _, __, body: b'"outcome"' in body, 1, "succeeded"),
}


@pytest.fixture
async def gate(api, listen):
    opened = Gate(api.url)
    return await listen(opened.handle, opened)


@pytest.mark.parametrize(
    ("step", "store_url"),
    [*((step, "sqlite") for step in RESOLUTIONS), ("poll_sent", "cassandra")],
    indirect=["store_url"],
)
async def test_a_kill_at_any_step_repeats_no_start_and_leaves_no_entity_busy(
    api, gate, upstream, spawn_wrapper, wrap, step
):
    place, matches, starts, end = RESOLUTIONS[step]
    stall, text = Stall(matches), file_for(upstream.url, lease=2)
    setattr(*((upstream, "stall") if place == "api" else (gate, place)), stall)
    upstream.answer = lambda _: upstream.tasks[0].update(status="done") if upstream.tasks else None
    doomed = await spawn_wrapper(text, gate.url)
    if step == "start_recorded":  # Or else it might end the task before it is killed.
        upstream.stall = Stall(lambda method, *_: method == "GET")
    calling = asyncio.create_task(doomed.post(doomed.front + START))
    await stall.wait()
    await doomed.kill()
    await asyncio.gather(calling, return_exceptions=True)

    upstream.stall.reached.set()
    heir = await wrap(text)
    (record,) = (await api.get("/v1/requests")).json["items"]
    record = await ended(api, record["uuid"])
    assert ((record["error"] or {}).get("code") or record["outcome"], upstream.count("POST")) == (end, starts)
    assert (await heir.post(START)).status == 202


async def test_a_cancel_that_no_wrapper_lived_to_send_is_sent_by_the_next_and_by_no_later_one(api, wrap, upstream):
    text = file_for(upstream.url, lease=2)
    first = await wrap(text)
    uuids = [uuid_of(await first.post(f"/servers/db{number}/tasks")) for number in range(2)]
    await first.stop()
    upstream.answer = lambda call: [task.update(status="running") for task in upstream.tasks] and None
    for uuid in uuids:
        await cancel(api, uuid)
        wrapper = await wrap(text)
        await eventually(lambda wrapper=wrapper: wrapper.metric('cancels_total{result="accepted"}'))
        await wrapper.stop()
    assert [call.path for call in upstream.calls if call.method == "DELETE"] == ["/tasks/0", "/tasks/1"]


@one_store
async def test_sigterm_finishes_the_start_in_progress_and_hands_tasks_over(api, upstream, spawn_wrapper, wrap):
    text = file_for(upstream.url, lease=600)
    leaving = await spawn_wrapper(text)
    first = await leaving.post(leaving.front + START)
    await upstream.polled(1)
    upstream.stall = Stall(lambda method, *_: method == "POST")
    calling = asyncio.create_task(leaving.post(f"{leaving.front}/servers/db2/tasks"))
    await upstream.stall.wait()
    leaving.process.terminate()
    await until(api, uuid_of(first), lambda record: record["status"] == "waiting")
    upstream.stall.resume.set()
    second = await calling
    assert (second.status, await leaving.exited()) == (202, 0)
    assert "Traceback" not in leaving.log

    await wrap(text)
    for task, reply in zip(upstream.tasks, (first, second), strict=True):
        task["status"] = "done"
        assert (await ended(api, uuid_of(reply)))["outcome"] == "succeeded"


@one_store
async def test_while_the_service_is_away_only_exclusive_routes_are_refused(gate, upstream, spawn_wrapper):
    plain = file_for("", match='"POST /free/{server}"', exclusive=None).partition("[[route]]")
    wrapper = await spawn_wrapper(file_for(upstream.url) + "".join(plain[1:]), gate.url)
    await gate.stop()
    refused, passed = await asyncio.gather(*(wrapper.post(wrapper.front + path) for path in (START, "/free/db1")))
    assert (refused.status, refused.json["code"], passed.status) == (503, "service_unavailable", 202)
    assert ([call.path for call in upstream.calls], passed.headers.get("Activity-Request")) == (["/free/db1"], None)
    assert 'activity_wrapper_calls_total{handling="untracked"} 1.0' in (await wrapper.get("/metrics")).text
    await eventually(lambda: "A call passes untracked" in wrapper.log)
    await wrapper.ready(503)


@one_store
async def test_what_was_learned_during_an_outage_longer_than_the_lease_is_recorded(api, gate, upstream, wrap):
    wrapper = await wrap(file_for(upstream.url, lease=2), gate.url)
    followed = uuid_of(await wrapper.post(START))
    await upstream.polled(1)
    upstream.stall = Stall(lambda method, *_: method == "POST")
    calling = asyncio.create_task(wrapper.post("/servers/db2/tasks"))
    await upstream.stall.wait()
    await gate.stop()
    upstream.stall.resume.set()
    upstream.tasks[0]["status"] = upstream.tasks[1]["status"] = "done"
    await eventually(lambda: wrapper.metric('polls_total{result="ended"}'))
    upstream.tasks[0]["status"] = "error"  # As if the API had forgotten it.
    started = uuid_of(await calling)
    await until(api, followed, lambda record: record["status"] == "waiting")
    await gate.start(gate.handle, gate.port)
    assert [(await ended(api, uuid))["outcome"] for uuid in (followed, started)] == ["succeeded"] * 2


@one_store
@pytest.mark.parametrize("fate", ["given up", "deleted"])
async def test_a_task_id_that_comes_too_late_for_its_request_is_logged(api, upstream, spawn_wrapper, wrap, fate):
    text, upstream.tasks = file_for(upstream.url, lease=1), [{}] * 4711
    upstream.stall = Stall(lambda method, *_: method == "POST")
    frozen = await spawn_wrapper(text, env={"ACTIVITY_LOG_FORMAT": "json"})
    calling = asyncio.create_task(frozen.post(frozen.front + START))
    await upstream.stall.wait()
    (process := psutil.Process(frozen.process.pid)).suspend()
    (record,) = (await api.get("/v1/requests")).json["items"]
    if fate == "deleted":
        await api.delete(f"/v1/requests/{record['uuid']}")
    else:
        await wrap(text)
        assert (await ended(api, record["uuid"]))["error"]["code"] == "start_unknown"
    upstream.stall.resume.set()
    process.resume()
    assert (await calling).status == 202
    await eventually(lambda: any('"4711"' in line and record["uuid"] in line for line in frozen.log.splitlines()))


@one_store
async def test_a_key_without_both_scopes_is_refused_at_start(serve, upstream, spawn_wrapper):
    keyed = await serve(api_keys="write:only-writes,write:does-both,work:does-both")
    weak = await spawn_wrapper(file_for(upstream.url), keyed.url, {"ACTIVITY_KEY": "only-writes"}, ready=False)
    strong = await spawn_wrapper(file_for(upstream.url), keyed.url, {"ACTIVITY_KEY": "does-both"})
    assert (await weak.exited(), "write and work" in weak.log) == (77, True)
    assert (await strong.post(strong.front + START)).status == 202
    await upstream.polled(1)
