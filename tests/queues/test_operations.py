"""azure-core's poller, as it comes."""

import asyncio

import pytest
from azure.core import PipelineClient
from azure.core.exceptions import HttpResponseError
from azure.core.pipeline.policies import RequestIdPolicy
from azure.core.polling import LROPoller
from azure.core.polling.base_polling import LROBasePolling
from azure.core.rest import HttpRequest

from tests.tracking.calls import REQUESTS, answer, create, fresh, refusal, update


def begin(api, uuid):
    client = PipelineClient(api.url, policies=[RequestIdPolicy()])
    first = client.send_request(
        HttpRequest("POST", api.url + REQUESTS, json={"uuid": uuid}), _return_pipeline_response=True
    )
    return LROPoller(client, first, lambda reply: reply.http_response.json(), LROBasePolling())


async def test_poller_follows_a_request_to_success_failure_and_cancellation(api):
    endings = [{"result": 7}, {"error": {"code": "disk_full", "message": "No room"}}, {"outcome": "canceled"}]
    records = [{"uuid": fresh()} for _ in endings]
    pollers = [await asyncio.to_thread(begin, api, record["uuid"]) for record in records]
    assert not any(poller.done() for poller in pollers)
    for record, ending in zip(records, endings, strict=True):
        await update(api, record, state=2, **ending)
    succeeding, failing, canceled = pollers
    assert (await asyncio.to_thread(succeeding.result, 15))["result"] == 7
    with pytest.raises(HttpResponseError, match="disk_full"):
        await asyncio.to_thread(failing.result, 15)
    with pytest.raises(HttpResponseError):
        await asyncio.to_thread(canceled.result, 15)
    assert [poller.status() for poller in pollers] == ["Succeeded", "Failed", "Canceled"]


async def test_operation_tells_queued_from_running_from_unknown(api):
    record = await create(api, queue="sync")
    route = f"/v1/operations/{record['uuid']}"
    queued = await api.get(route)
    assert (answer(queued)["status"], queued.headers["Retry-After"]) == ("NotStarted", "1")
    record = await update(api, record, state=1, progress=40)
    assert answer(await api.get(route)) == {
        "id": record["uuid"],
        "status": "Running",
        "startedAt": record["started"],
        "finishedAt": None,
        "percentComplete": 40,
        "result": None,
        "error": None,
    }
    await update(api, record, state=2)
    assert "Retry-After" not in (await api.get(route)).headers
    refusal(await api.get(f"/v1/operations/{fresh()}"), 404)
