"""One client's connection and its subscriptions, whatever carries them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import structlog
from prometheus_client import Gauge

from activity_service.errors import NotFound, OverLimit, Problem, Unavailable, quoted
from activity_service.live.outbox import Outbox
from activity_service.live.presence import Presence, Span
from activity_service.live.topics import Sink, Topic, Topics
from activity_service.runtime import Ending, Runtime
from activity_service.tracking.search.grants import hiding_indices
from activity_service.web.tokens import Token

log = structlog.get_logger()

SUBSCRIPTIONS = Gauge("activity_live_subscriptions", "Subscriptions of this instance.", multiprocess_mode="livesum")

MAX_TOPICS = 100
DISCONNECTED, UNSUBSCRIBED, RESUBSCRIBED, EXPIRED = "disconnected", "unsubscribed", "resubscribed", "expired"


class Hub:
    def __init__(self, runtime: Runtime, topics: Topics) -> None:
        self.runtime = runtime
        self.budgets = runtime.budgets
        self.topics = topics
        self.presence = Presence(runtime)

    @asynccontextmanager
    async def connect(
        self,
        transport: str,
        ending: Ending,
        token: Token | None = None,
        user: str | None = None,
        ttl: int | None = None,
    ) -> AsyncIterator["Connection"]:
        connection = Connection(self, ending, token)
        span = self.presence.connection(connection.id, token.user if token else user, transport, ttl)
        if ttl:
            ending.after(ttl, EXPIRED)
        try:
            await self.presence.begin(span)
            yield connection
        finally:
            ending.end(DISCONNECTED)
            connection.close()
            self.runtime.tasks.spawn(self.presence.end(span, ending.reason))


@dataclass(frozen=True, slots=True)
class _Subscription:
    ending: Ending
    task: asyncio.Task[None]


class Connection:
    def __init__(self, hub: Hub, ending: Ending, token: Token | None) -> None:
        self.id = hub.runtime.token(16)
        self.ending = ending
        self.outbox = Outbox(ending, hub.budgets)
        self._hub = hub
        self._token = token
        self._subscriptions: dict[str, _Subscription] = {}

    async def subscribe(self, text: str, ttl: int | None = None) -> None:
        """Subscribing again starts afresh, with a new snapshot."""
        topic = self._hub.topics.read(text, self._token)
        if topic.key not in self._subscriptions and len(self._subscriptions) >= MAX_TOPICS:
            raise OverLimit(f"topic: a connection may have {MAX_TOPICS} topics. Unsubscribe from one, or use a query.")
        with hiding_indices(self._token):
            await topic.check()
        presence, tasks = self._hub.presence, self._hub.runtime.tasks
        span = presence.subscription(self.id, text, topic.key, ttl)
        try:
            await presence.begin(span)
        except BaseException:
            tasks.spawn(presence.end(span, Unavailable.code))
            raise
        if earlier := self._subscriptions.get(topic.key):
            earlier.ending.end(RESUBSCRIBED)
        sink = Sink(text, self.outbox, Ending(), self._token)
        if ttl:
            sink.ending.after(ttl, EXPIRED)
        self._subscriptions[topic.key] = _Subscription(sink.ending, tasks.spawn(self._run(topic, sink, span)))

    async def unsubscribe(self, text: str) -> None:
        subscription = self._subscriptions.get(self._hub.topics.read(text).key)
        if subscription is None:
            raise NotFound(f"topic: this connection has no subscription to {quoted(text)}.", code="not_subscribed")
        subscription.ending.end(UNSUBSCRIBED)
        await asyncio.wait([subscription.task])

    def close(self) -> None:
        self.outbox.close()
        for subscription in self._subscriptions.values():
            subscription.ending.end(self.ending.reason)

    async def _run(self, topic: Topic, sink: Sink, span: Span) -> None:
        with sink.ending as ending, SUBSCRIPTIONS.track_inprogress():
            try:
                await ending.cut_short(topic.serve(sink))
            except Problem as problem:
                sink.fail(problem)
            except Exception:
                log.exception("A subscription failed")
                sink.fail(Unavailable("The subscription met a fault. Subscribe again."))
        if (current := self._subscriptions.get(topic.key)) and current.ending is ending:
            del self._subscriptions[topic.key]
        if ending.reason not in (UNSUBSCRIBED, RESUBSCRIBED) and not self.ending.reason:
            self.outbox.say({"type": "unsubscribed", "topic": sink.topic, "reason": ending.reason})
        await self._hub.presence.end(span, ending.reason)
