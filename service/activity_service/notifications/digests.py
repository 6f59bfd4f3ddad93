"""Tells people. A webhook sends at most one message a minute, for all that has gathered."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field

import structlog
from cachetools import LRUCache

from activity_service.errors import Invalid, Unavailable
from activity_service.fairness import Fairness
from activity_service.followers.leases import ShardLease
from activity_service.ledger.ledger import Ledger
from activity_service.notifications import messages, messenger, metrics
from activity_service.notifications.deliveries import JITTER, Deliveries, Delivery, Result, tried
from activity_service.notifications.messages import Message
from activity_service.notifications.payloads import is_about
from activity_service.notifications.relay import Relay
from activity_service.notifications.webhooks import MAX_WEBHOOKS, Webhook, Webhooks
from activity_service.runtime import Runtime
from activity_service.store.namespaced import qualified
from activity_service.times import MINUTE
from activity_service.tracking.record import Record
from activity_service.web.endpoints import prefix_of

log = structlog.get_logger()

CHECKPOINT = "messages"
EVERY = MINUTE
_MOST_IN_A_MESSAGE = 10_000
_AT_ONCE = 100
_PAGES_AT_ONCE = 8


@dataclass
class _Gathered:
    """Many messages may wait for an answer at once, so each keeps little more than its deliveries' ids."""

    counts: Counter[str] = field(default_factory=Counter)
    first: list[Delivery] = field(default_factory=list)
    pages: list[str] = field(default_factory=list)
    """The ids, with spaces between."""

    def add(self, due: list[Delivery]) -> None:
        self.counts.update(each.type for each in due)
        self.first = sorted(self.first + due, key=lambda each: each.id)[: messages.NAMED]
        self.pages.append(" ".join(each.id for each in due))


class _Room:
    """A message under way takes about 1 MiB, mostly for TLS. Webhooks whose last one failed get only half the room."""

    def __init__(self, runtime: Runtime) -> None:
        self.size = runtime.settings.memory_budget // 2
        self.for_any = asyncio.Semaphore(self.size)
        self.after_failure = asyncio.Semaphore(self.size // 2)
        self.reading = asyncio.Semaphore(_PAGES_AT_ONCE)
        self.fairness = Fairness()


class Digests:
    """The time of a message is stored with the shard's lease before it is sent, so a hand-over sends no second one.

    A message that failed counts too, since it may have reached some of its recipients.
    """

    def __init__(self, runtime: Runtime, webhooks: Webhooks, deliveries: Deliveries, requests: Ledger[Record]) -> None:
        self._runtime = runtime
        self._webhooks = webhooks
        self._deliveries = deliveries
        self._requests = requests
        self._relay = runtime.shared(Relay)
        self._room = runtime.shared(_Room)
        self._reading = self._room.reading
        self._under_way = 0
        self._has_failed: LRUCache[str, bool] = LRUCache(MAX_WEBHOOKS)

    async def check(self, url: str) -> None:
        try:
            result = await self.tell(url, None, 15)
        except OSError as error:
            raise Unavailable(f"The process for messages did not start: {error.strerror}. Try again.") from error
        if result.error == messenger.UNKNOWN:
            raise Invalid(f"notify: {result.error} Give one such as mailtos://USER:PASSWORD@HOST?to=ADDRESS.")
        if result.error == messenger.SEVERAL:
            raise Invalid(f"notify: {result.error}")
        if result.error:
            raise Unavailable(f"notify: the URL could not be checked. {result.error} Try again.")

    async def send(self, hook: Webhook, lease: ShardLease) -> None:
        """A namespace that has its share of the room sends nothing more, until the duty comes round again."""
        room = self._room
        share = room.fairness.share_of(self._runtime.namespace, room.size)
        if self._key(hook) in self._recent(lease) or share <= min(self._under_way, room.size - 1):
            return
        self._under_way += 1
        try:
            async with room.after_failure if self._has_failed.get(hook.id) else nullcontext(), room.for_any:
                await self._send(hook.name, lease)
        finally:
            self._under_way -= 1

    async def _send(self, name: str, lease: ShardLease) -> None:
        hook = await self._webhooks.ledger.read(name)
        if not (hook and hook.notify and hook.enabled) or self._key(hook) in self._recent(lease):
            return
        if not (due := await self._gathered(hook)).counts:
            return
        forms = messages.digest(
            due.counts, [(each, await self._name_of(each)) for each in due.first], self.base_url(hook)
        )
        lease.checkpoints[CHECKPOINT] = self._recent(lease) | {self._key(hook): self._runtime.clock()}
        if not await lease.save():
            lease.checkpoints[CHECKPOINT].pop(self._key(hook), None)
            return
        result = await self.tell(hook.notify, forms, self._runtime.settings.webhook_timeout)
        self._has_failed[hook.id] = bool(result.error)
        if result.error:
            log.warning("A message was not sent", webhook=name, cause=result.error)
        await self._record(hook, due, result)

    def base_url(self, hook: Webhook) -> str:
        return (self._runtime.settings.public_url.rstrip("/") or hook.base_url) + prefix_of(self._runtime.namespace)

    async def tell(self, url: str, forms: Sequence[Message] | None, seconds: float) -> Result:
        """Without a message it only checks the URL."""
        return await self._relay.tell(url, forms, seconds)

    def _key(self, hook: Webhook) -> str:
        return qualified(self._runtime.namespace, hook.id)

    def _recent(self, lease: ShardLease) -> dict[str, int]:
        """When each webhook sent, if that was within the minute. A time far ahead is a wrong clock's."""
        now = self._runtime.clock()
        return {hook: sent for hook, sent in lease.checkpoints.get(CHECKPOINT, {}).items() if abs(now - sent) < EVERY}

    async def _gathered(self, hook: Webhook) -> _Gathered:
        due, last = _Gathered(), None
        while due.counts.total() < _MOST_IN_A_MESSAGE:
            async with self._reading:
                if not (timers := await self._deliveries.timers([hook.id], _AT_ONCE, last)):
                    break
                due.add([each for each in await asyncio.gather(*map(self._deliveries.behind, timers)) if each])
            last = timers[-1]
        return due

    async def _name_of(self, delivery: Delivery) -> str | None:
        async with self._reading:
            record = await self._requests.read(delivery.request.uuid) if delivery.request else None
        return messages.name_of(record) if record and is_about(delivery, record) else None

    async def _record(self, hook: Webhook, due: _Gathered, result: Result) -> None:
        """They share one jitter, so that they are tried again in one message."""
        runtime = self._runtime
        pauses, now, jitter = runtime.settings.retry_pauses(), runtime.clock(), runtime.random.uniform(*JITTER)

        async def record(identity: str) -> None:
            if (found := await self._deliveries.read(hook.id, identity)) and found.due:
                after = await self._deliveries.save(found, tried(found, result, pauses, now, jitter))
                metrics.count_try(runtime.namespace, hook.name, after)

        for page in due.pages:
            async with self._reading:
                await asyncio.gather(*map(record, page.split()))
