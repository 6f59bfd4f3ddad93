"""The `azure` preset, against Azure's own poller and the resource manager's contract for asynchronous operations."""

import asyncio
import random
from collections import Counter
from typing import NamedTuple

import pytest
from aiohttp import web
from azure.core import PipelineClient
from azure.core.exceptions import HttpResponseError
from azure.core.pipeline.policies import RequestIdPolicy
from azure.core.polling.base_polling import BadStatus
from azure.core.rest import HttpRequest
from azure.mgmt.core.polling.arm_polling import ARMPolling

from tests.support.waiting import eventually
from tests.wrapper.servers import ended, file_for, one_store, until, uuid_of

pytestmark = one_store

METHODS = ("PUT", "PATCH", "POST", "DELETE")
MONITOR, LOCATION = "Azure-AsyncOperation", "Location"
ERROR = {"error": {"code": "Broken", "message": "It broke."}}


class Reply(NamedTuple):
    status: int
    body: dict | None = None
    names: tuple = ()
    """The headers that name a URL. Each reply names new ones."""


def state(name):
    return {"properties": {"provisioningState": name}}


class Script:
    """Plays a series of replies to each caller, and repeats the last. Only the right URL is answered."""

    def __init__(self, upstream):
        self.series, self.strays, self._url, self._played, self._next = [], [], upstream.url, Counter(), {}
        upstream.answer = self._answer

    def add(self, replies):
        self.series.append(replies)
        return f"/resourceGroups/g/things/{len(self.series) - 1}?api-version=1"

    def _answer(self, call):
        number = int(call.path.split("/")[4])
        caller, replies = (number, "x-ms-client-request-id" in call.headers), self.series[number]
        turn, self._played[caller] = self._played[caller], self._played[caller] + 1
        reply = replies[min(turn, len(replies) - 1)]
        paths = {name: f"/resourceGroups/g/things/{number}/{name}/{turn}?sig=s3cret" for name in reply.names}
        if turn and not caller[1] and call.path_qs != self._next[caller]:
            self.strays.append(call.path_qs)
        if not turn:
            follows_state = call.method in METHODS[:2] and reply.status in (200, 201) and reply.body
            self._next[caller] = paths.get(MONITOR) or (not follows_state and paths.get(LOCATION)) or call.path_qs
        elif reply.status == 202 and MONITOR not in replies[0].names:
            self._next[caller] = paths.get(LOCATION, self._next[caller])
        terms = {"status": reply.status, "headers": {name: self._url + path for name, path in paths.items()}}
        return web.json_response(reply.body, **terms) if reply.body else web.Response(**terms)


def azure_file(upstream, **changes):
    route = {"preset": '"azure"', "poll": "{ every = 0.02 }", "patience": 0} | changes
    files = [file_for(upstream.url, route, match=f'"{each} /resourceGroups/g/things/{{name}}"') for each in METHODS]
    return files[0] + "".join(file[file.index("[[route]]") :] for file in files[1:])


def outcome_for_the_poller(url, method, path):
    with PipelineClient(url, policies=[RequestIdPolicy()]) as client:
        first = client.send_request(HttpRequest(method, url + path), _return_pipeline_response=True)
        polling = ARMPolling(timeout=0)
        try:  # As its `run`, but without the call that fetches the resource after the end.
            polling.initialize(client, first, lambda _: None)
            while not polling.finished():
                polling.update_status()
        except (HttpResponseError, BadStatus):
            return "failed"
        return polling.status().lower()


def any_series(chance):
    """Of those on which the contract and the poller agree. `WHERE_THE_CONTRACT_DIFFERS` has the others."""
    pick, method = chance.choice, chance.choice(METHODS)
    status = pick([200, 201, 201, 202, 202, 202, 204, 400, 500])
    names = pick([(), (), (LOCATION,), (LOCATION,), (MONITOR,), (MONITOR, LOCATION)])
    ends = ["Succeeded", "succeeded", "Failed", "Canceled"]
    body = None if status == 204 else pick([None, state("Creating"), state("Creating"), state(pick(ends))])
    if method in METHODS[:2] and status < 202 and names == (LOCATION,):
        body = None
    if method in METHODS[2:] and status == 202 and not names:
        names = (LOCATION,)
    if MONITOR in names:
        waits = [Reply(pick([200, 202]), {"status": pick(["InProgress", "Deleted"])}, pick([(), (LOCATION,)]))]
        lasts = [Reply(200, {"status": each} | (ERROR if each == "Failed" else {})) for each in ends]
    elif names:
        waits = [Reply(202), Reply(202, None, (LOCATION,)), Reply(202, {"status": "Failed"})]
        lasts = [Reply(200), Reply(204), Reply(201, state("Updating")), Reply(200, {"status": "Running"})]
        lasts += [Reply(400, ERROR), Reply(409), Reply(412, ERROR), Reply(500, ERROR), Reply(503, ERROR)]
    else:
        waits = [Reply(200, state("Creating") | {"status": "Failed"}), Reply(200, state("Accepted"))]
        lasts = [Reply(200, {"name": "thing"}), *(Reply(200, state(each)) for each in ends)]
    waited = [pick(waits) for _ in range(chance.randrange(4))]
    return method, [Reply(status, body, names), *waited, pick([*lasts, Reply(404, ERROR)])]


async def test_outcome_is_the_pollers_for_any_series_of_replies(api, wrap, upstream):
    wrapper, script, chance = await wrap(azure_file(upstream)), Script(upstream), random.Random(1)
    played = [(method, script.add(replies), replies) for method, replies in (any_series(chance) for _ in range(250))]
    uuids = [uuid_of(await wrapper.request(method, path)) for method, path, _ in played]
    seen = Counter()
    for uuid, (method, path, replies) in zip(uuids, played, strict=True):
        record = await ended(api, uuid)
        expected = await asyncio.to_thread(outcome_for_the_poller, upstream.url, method, path)
        assert (record["outcome"], "s3cret" in str(record)) == (expected, False), (method, replies)
        seen[expected] += 1
    assert (script.strays, min(seen.values()) > 10, len(seen)) == ([], True, 3)


MONITORED, LOCATED = Reply(202, None, (MONITOR,)), Reply(202, None, (LOCATION,))
CREATING, DONE = Reply(201, state("Creating")), Reply(200, {"status": "Succeeded"})
WHERE_THE_CONTRACT_DIFFERS = [
    # An error at a monitor or a resource is a failure to read the status, and not the operation's.
    ([MONITORED, Reply(400, ERROR), Reply(500, ERROR), Reply(200), Reply(200, {"id": "1"}), DONE], "succeeded"),
    ([CREATING, Reply(500, ERROR), Reply(202), Reply(200, state("Succeeded"))], "succeeded"),
    # The header tells of the operation. A `status` in the first body is the resource's own.
    ([Reply(201, {"status": "Succeeded"}, (MONITOR,)), Reply(200, {"status": "Failed"})], "failed"),
    # A Location answers as the call would have, and that may tell of a failure.
    ([LOCATED, Reply(200, {"status": "Failed"})], "failed"),
    ([LOCATED, Reply(200, {"status": "Canceled"})], "canceled"),
    ([LOCATED, Reply(200, state("Failed"))], "failed"),
    # A refused login, a rate limit and a gateway's error are not its answer.
    ([LOCATED, *(Reply(each, ERROR) for each in (401, 403, 408, 429)), Reply(502), Reply(204)], "succeeded"),
    # Only a 202 has a Location to poll. That of a 201 is the resource, which isn't ready until its state says so.
    ([CREATING._replace(names=(LOCATION,)), Reply(200, state("Creating")), Reply(200, state("Failed"))], "failed"),
]


async def test_outcome_is_the_contracts_where_the_poller_differs(api, wrap, upstream):
    wrapper, script = await wrap(azure_file(upstream)), Script(upstream)
    for replies, outcome in WHERE_THE_CONTRACT_DIFFERS:
        record = await ended(api, uuid_of(await wrapper.put(script.add(replies))))
        assert (record["outcome"], script.strays) == (outcome, []), replies
    unnamed = await ended(api, uuid_of(await wrapper.post(script.add([Reply(202)]))))
    assert unnamed["error"]["code"] == "start_unknown"
    broken = await ended(api, uuid_of(await wrapper.post(script.add([LOCATED, Reply(500, ERROR)]))))
    assert broken["error"] == ERROR["error"]


async def test_a_path_in_any_letter_case_takes_the_lock(wrap, upstream):
    route = {"data": '{ thing = "lower(call.path.name)", as_sent = "call.path.name" }', "exclusive": '"thing"'}
    wrapper = await wrap(azure_file(upstream, **route))
    upstream.answer = lambda _: web.Response(status=202, headers={LOCATION: "/results/1"})
    assert (await wrapper.put("/resourceGroups/g/things/Db1")).status == 202
    assert (await wrapper.delete("/resourcegroups/G/THINGS/dB1")).status == 409


@pytest.mark.parametrize("name", ["location", "azure"])
async def test_a_poll_that_has_moved_stays_moved_for_the_next_wrapper_and_never_leaves_the_origin(
    api, wrap, upstream, name
):
    moves = {"/reports": "/a/1", "/a/1": "2?sig=s3cret", "/a/2": "http://127.0.0.1:1/a/3"}
    upstream.answer = lambda call: web.Response(status=202, headers={LOCATION: moves[call.path]})
    file = file_for(upstream.url, {"match": '"POST /reports"', "preset": f'"{name}"', "poll": "{ every = 0.05 }"})
    first = await wrap(file)
    uuid = uuid_of(await first.post("/reports"))
    await eventually(lambda: sum(call.path == "/a/2" for call in upstream.calls) > 2)
    await first.stop()
    upstream.answer = lambda call: web.json_response({"url": call.path_qs}, status=200 if call.query else 400)
    await wrap(file)
    assert (await until(api, uuid, lambda record: record["outcome"]))["result"] == {"url": "/a/2?sig=REDACTED"}
