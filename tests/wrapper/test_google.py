"""The `google` preset, with Google's own operations client as the caller."""

import asyncio

import pytest
from aiohttp import web
from google.api_core import exceptions, operation
from google.api_core.operations_v1 import AbstractOperationsClient
from google.api_core.operations_v1.transports.rest import OperationsRestTransport
from google.auth.credentials import AnonymousCredentials
from google.protobuf.struct_pb2 import Struct

from tests.support.waiting import eventually
from tests.wrapper.servers import cancel, ended, file_for, one_store, until, uuid_of

pytestmark = one_store

START, NAME = "/v2beta1/projects/p/disks/d:snapshot", "projects/p/locations/eu/operations/op-1"
STRUCT = {"@type": "type.googleapis.com/google.protobuf.Struct", "value": {"size": 7}}
CANCELED = {"done": True, "error": {"code": 1, "message": "Cancelled."}}


@pytest.fixture
def task(upstream):
    task = {"name": NAME}

    def answer(call):
        if call.raw_path == f"/v2beta1/{NAME}:cancel":
            task.update(CANCELED)
        is_known = call.path in (START, f"/v2beta1/{NAME}", f"/v2beta1/{NAME}:cancel")
        return web.json_response(task, status=200 if is_known else 404)

    upstream.answer = answer
    return task


@pytest.fixture
async def wrapper(wrap, upstream):
    match = '"POST /v2beta1/projects/{project}/disks/{disk}:snapshot"'
    return await wrap(file_for(upstream.url, {"match": match, "preset": '"google"', "poll": "{ every = 0.05 }"}))


def client_of(wrapper):
    transport = OperationsRestTransport(host=wrapper.url, credentials=AnonymousCredentials(), path_prefix="v2beta1")
    return AbstractOperationsClient(transport=transport)


def outcome_for_googles_client(wrapper):
    client = client_of(wrapper)
    future = operation.from_gapic(client.get_operation(NAME), client, Struct)
    error = future.exception(timeout=60)
    return "canceled" if isinstance(error, exceptions.Cancelled) else "failed" if error else "succeeded"


@pytest.mark.parametrize("at_once", [False, True])
@pytest.mark.parametrize(
    ("end", "result", "error"),
    [
        ({"done": True, "response": STRUCT}, STRUCT, None),
        ({"done": True, "error": {"code": 9, "message": "In use."}}, None, {"code": "9", "message": "In use."}),
        (CANCELED, None, None),
    ],
)
async def test_googles_client_and_the_wrapper_see_the_same_end(
    api, wrapper, upstream, task, at_once, end, result, error
):
    task.update(end if at_once else {})
    uuid = uuid_of(await wrapper.post(START))
    waiting = asyncio.create_task(asyncio.to_thread(outcome_for_googles_client, wrapper))
    if not at_once:
        await upstream.polled(3)
        assert (await until(api, uuid, bool))["outcome"] is None
        task.update(end)
    record = await ended(api, uuid)
    assert (record["outcome"], record["task_id"], record["result"], record["error"]) == (
        await waiting,
        NAME,
        result,
        error,
    )


async def test_a_cancel_from_either_side_reaches_the_other(api, wrapper, task):
    uuid = uuid_of(await wrapper.post(START))
    await asyncio.to_thread(client_of(wrapper).cancel_operation, NAME)
    assert (await ended(api, uuid))["outcome"] == "canceled"
    task.update(done=False, error=None, metadata={"progressPercent": 30})
    uuid = uuid_of(await wrapper.post(START))
    await until(api, uuid, lambda record: record["progress"] == 30)
    await cancel(api, uuid)
    await eventually(lambda: task["done"])


@pytest.mark.parametrize("name", ["../admin", "a/%2e%2e/b", "a\\..\\b", "a/..;/b", "."])
async def test_a_name_that_would_climb_out_is_not_called(api, wrapper, upstream, task, name):
    task["name"] = name
    error = (await ended(api, uuid_of(await wrapper.post(START))))["error"]
    assert (error["code"], "climb out" in error["message"], upstream.count("GET")) == ("cannot_follow", True, 0)
