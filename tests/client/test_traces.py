import asyncio
import threading

import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from activity_service.client import Client


@pytest.fixture
def spans(monkeypatch):
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    return exporter


async def test_job_runs_in_a_span_that_links_to_the_trace_of_its_post(api, spans):
    stop, made = threading.Event(), []

    def work():
        with Client(api.url) as client:

            def handle(job):
                made.append(client.create())
                stop.set()
                raise KeyError("address")

            made.append(client.create())
            with trace.get_tracer("shop").start_as_current_span("checkout"):
                made.append(client.get(client.create_many([{"queue": "mail"}])[0].uuid))
                client.work("mail", handle, stop=stop)

    await asyncio.to_thread(work)
    (process, checkout), (untraced, job, child) = spans.get_finished_spans(), made
    assert untraced.trace is None
    for span, request in ((checkout, job), (process, child)):
        assert request.trace["traceparent"].startswith(f"00-{span.context.trace_id:032x}-{span.context.span_id:016x}")
    assert (process.name, process.parent, process.status.is_ok) == ("process mail", None, False)
    assert [link.context.span_id for link in process.links] == [checkout.context.span_id]
    assert process.attributes["messaging.message.id"] == job.uuid
