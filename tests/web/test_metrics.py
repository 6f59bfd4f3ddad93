from prometheus_client.parser import text_string_to_metric_families

from tests.tracking.calls import REQUESTS, fresh, indexed, read
from tests.web.marks import on_one_store

READS = {"method": "GET", "route": "/v1/requests/{uuid}", "status": "200"}


async def reads_counted(api):
    families = text_string_to_metric_families((await api.get("/metrics")).text)
    samples = [sample for family in families for sample in family.samples]
    return sum(each.value for each in samples if each.name == "activity_http_calls_total" and each.labels == READS)


@on_one_store
async def test_metrics_are_labelled_by_route_and_never_by_id(api):
    uuid = fresh()
    record = await indexed(api, "a", a=uuid)
    # The instances in one process share their counters.
    before = await reads_counted(api)
    for _ in range(3):
        await read(api, record)
    assert await reads_counted(api) == before + 3
    await api.get(f"/no/such/{uuid}")
    await api.get(REQUESTS, params={"a": uuid})
    text = (await api.get("/metrics")).text
    assert uuid not in text and record["uuid"] not in text
