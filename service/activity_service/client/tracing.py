"""Passes W3C traces on: one that was handed in, or else OpenTelemetry's current one.

A program that has not imported OpenTelemetry has no spans, so it isn't made to wait for that import.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from activity_service.client.models import Request

_LONGEST = 512
_handed_in: ContextVar[dict[str, str] | None] = ContextVar("trace", default=None)


@contextmanager
def continuing(parent: str | None, state: str | None) -> Iterator[None]:
    """Requests that are made in the block belong to this trace. The service ignores one that is not valid."""
    given = {"traceparent": parent, "tracestate": state}
    fit = {name: text for name, text in given.items() if text and _fits_a_header(text)}
    token = _handed_in.set(fit if "traceparent" in fit else None)
    try:
        yield
    finally:
        _handed_in.reset(token)


def _fits_a_header(text: str) -> bool:
    return len(text) <= _LONGEST and text.isascii() and text.isprintable()


def trace_headers() -> dict[str, str]:
    headers = dict(_handed_in.get() or {})
    if not headers and "opentelemetry.trace" in sys.modules:
        from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

        TraceContextTextMapPropagator().inject(headers)
    return headers


@contextmanager
def span_for(job: Request) -> Iterator[None]:
    """A job may run days after it was posted, and several times. So it begins a trace, and links to its request's."""
    if "opentelemetry.trace" not in sys.modules:
        yield
        return
    from opentelemetry import context, trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    headers = {name: value for name, value in (job.trace or {}).items() if value}
    origin = trace.get_current_span(TraceContextTextMapPropagator().extract(headers)).get_span_context()
    attributes: dict[str, str | int] = {
        "messaging.system": "activity_service",
        "messaging.operation.type": "process",
        "messaging.destination.name": job.queue or "",
        "messaging.message.id": job.uuid,
        "activity_service.attempt": job.attempt or 1,
    }
    links = [trace.Link(origin)] if origin.is_valid else []
    with trace.get_tracer("activity_service").start_as_current_span(
        f"process {job.queue}", context.Context(), trace.SpanKind.CONSUMER, attributes, links
    ):
        yield
