import pytest

from activity_service.traces import trace_in
from tests.notifications.conftest import listen, receiver  # noqa: F401
from tests.notifications.receivers import subscribe
from tests.tracking.calls import REQUESTS, answer, create, fresh, path, read, update

TRACE_ID, SPAN = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
ONE = {"traceparent": f"00-{TRACE_ID}-{SPAN}-01", "tracestate": "a=1, b=2"}
OTHER = {"traceparent": f"00-{'1' * 32}-{SPAN}-00"}


async def test_trace_is_kept_inherited_and_sent_on(api, receiver):  # noqa: F811
    await subscribe(api, url=receiver.url)
    sent = {"uuid": fresh(), "group": {}}
    group = answer(await api.post(REQUESTS, json=sent, headers=ONE), 201)
    assert group["trace"] == answer(await api.post(REQUESTS, json=sent, headers=OTHER))["trace"] == ONE
    job = {"parent": group["uuid"], "queue": "q", "trace": OTHER}
    heir = await create(api, **job)
    (own,) = answer(await api.post("/v1/batch", json={"items": [job]}, headers=OTHER))["items"]
    assert [heir["trace"], (await read(api, own))["trace"]] == [ONE, OTHER | {"tracestate": None}]

    await update(api, heir, state=2, outcome="failed")
    (delivery,) = await receiver.got()
    assert ONE.items() <= delivery.headers.items()
    retry = answer(await api.post(f"{path(heir)}/retry"), 201)
    await update(api, retry, state=2, outcome="canceled")
    again = answer(await api.post(f"{path(retry)}/retry", headers=OTHER), 201)
    assert [retry["trace"], again["trace"]["traceparent"]] == [ONE, OTHER["traceparent"]]
    assert answer(await api.post(REQUESTS, json={}, headers={"traceparent": "junk"}), 201)["trace"] is None


@pytest.mark.parametrize(
    ("parents", "is_valid"),
    [
        ([f"01-{TRACE_ID}-{SPAN}-01-more"], True),
        ([f"00-{TRACE_ID}-{SPAN}-01-more"], False),
        ([f"ff-{TRACE_ID}-{SPAN}-01"], False),
        ([f"00-{TRACE_ID.upper()}-{SPAN}-01"], False),
        ([f"00-{'0' * 32}-{SPAN}-01"], False),
        ([f"00-{TRACE_ID}-{'0' * 16}-01"], False),
        ([ONE["traceparent"]] * 2, False),
    ],
)
def test_only_a_valid_header_counts(parents, is_valid):
    trace = trace_in(parents, ["a=" + "1" * 600])
    assert (trace and trace.headers) == ({"traceparent": ONE["traceparent"]} if is_valid else None)
