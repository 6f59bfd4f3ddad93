"""On whose behalf the running code acts. The ledger notes it with each change, so no route can forget to."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import Context, ContextVar, copy_context
from typing import NamedTuple

from activity_service.traces import Trace

SERVICE = "service"


class Actor(NamedTuple):
    name: str | None
    peer: str | None = None
    verb: str | None = None
    """What the audit calls its changes, where they don't show that themselves."""
    trace: Trace | None = None
    """Of the call. The requests that it makes keep this."""


_ACTOR: ContextVar[Actor | None] = ContextVar("actor", default=None)


def current_actor() -> Actor | None:
    """None while the service does its own chores, which are not audited."""
    return _ACTOR.get()


@contextmanager
def acting(actor: Actor | None) -> Iterator[None]:
    before = _ACTOR.set(actor)
    try:
        yield
    finally:
        _ACTOR.reset(before)


def doing(verb: str) -> AbstractContextManager[None]:
    actor = current_actor()
    return acting(actor and actor._replace(verb=verb))


def current_trace() -> Trace | None:
    actor = current_actor()
    return actor.trace if actor else None


def context_for(actor: Actor | None) -> Context:
    context = copy_context()
    context.run(_ACTOR.set, actor)
    return context
