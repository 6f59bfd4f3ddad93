"""Sends deliveries. `shares` says how many of each webhook's go at once."""

import asyncio
import zlib
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any

import structlog
from msgspec.structs import replace

from activity_service.errors import Unavailable
from activity_service.followers.followers import Duty, skipping
from activity_service.followers.leases import ShardLease
from activity_service.followers.rounds import Rounds
from activity_service.ledger.ledger import Ledger
from activity_service.notifications import metrics
from activity_service.notifications.deliveries import FAILED, JITTER, Deliveries, Delivery, Result, tried
from activity_service.notifications.digests import Digests
from activity_service.notifications.payloads import Bodies, headers_of
from activity_service.notifications.posting import Poster
from activity_service.notifications.shares import SHARE, SenderShare, SenderShares
from activity_service.notifications.tables import DELIVERY_TIMER
from activity_service.notifications.webhooks import Webhook, Webhooks
from activity_service.runtime import Runtime
from activity_service.store import Row
from activity_service.store.namespaced import DEFAULT, qualified
from activity_service.times import SECOND, micros
from activity_service.tracking.record import Record

log = structlog.get_logger()

NAME = "deliveries"
_GONE = 410
_WEBHOOKS_KEPT = 2 * SECOND
_MOST_COUNTED = 10_000


class Senders:
    """A new delivery is sent by the process that made it, if that has a sender free. All else is sent by one follower:
    the holder of the webhook's shard. Either first moves the delivery's timer past the end of the try, as a lease.
    """

    def __init__(
        self,
        runtime: Runtime,
        webhooks: Webhooks,
        deliveries: Deliveries,
        requests: Ledger[Record],
        digests: Digests,
        is_enabled: Callable[[], Awaitable[bool]],
    ) -> None:
        self.is_enabled = is_enabled
        """Whether the namespace is. While it isn't, its deliveries wait."""
        self.poster = runtime.shared(_poster)
        self._runtime = runtime
        self._webhooks = webhooks
        self._deliveries = deliveries
        self._bodies = Bodies(runtime, requests)
        self._digests = digests
        self._pauses = runtime.settings.retry_pauses()
        self._lease = micros(runtime.settings.webhook_timeout) + runtime.settle
        self._shares = SenderShares(runtime)
        self._draining: set[str] = set()
        self._sending: set[str] = set()

    async def begin(self, hook: Webhook, delivery: Delivery) -> None:
        """Store and send a delivery that this process has just made. It waits for a sender, but not for the receiver.

        If none is free well before the journal's reader may come to the event, the delivery is left to that reader.
        """
        runtime, share = self._runtime, self._shares.of(hook)
        patience = (runtime.settle - runtime.skew) * 3 // 4 - max(0, runtime.clock() - delivery.time)
        with suppress(TimeoutError):
            async with asyncio.timeout(patience / SECOND):
                if await share.take():
                    self._spawn(share, delivery.id, self._send_new(hook, delivery))

    async def post(self, hook: Webhook, delivery: Delivery, seconds: float) -> Result:
        body, now = await self._bodies.of(delivery), self._runtime.clock()
        trace = delivery.request.trace if delivery.request else None
        headers = headers_of(delivery.id, body, hook.secrets(now), now) | (trace.headers if trace else {})
        return await self.poster.post(hook.url or "", headers, body, seconds)

    def _spawn(self, share: SenderShare, identity: str, sending: Coroutine[Any, Any, None]) -> None:
        def ended(_: object) -> None:
            self._sending.discard(identity)
            share.give_back()

        self._sending.add(identity)
        self._runtime.tasks.spawn(sending).add_done_callback(ended)

    async def _send_new(self, hook: Webhook, delivery: Delivery) -> None:
        leased = replace(delivery, stamp=delivery.stamp + 1, due=self._runtime.clock() + self._lease)
        await self._deliveries.add_untimed(leased)
        if self._runtime.too_slow(delivery.time):
            # The journal's reader may have made it first, so it is the follower's to send. Give the lease back, at a
            # stamp that is below that of any try.
            await self._deliveries.add(replace(delivery, stamp=leased.stamp + 1))
        else:
            await self._try(hook, leased, timed=False)

    async def _send_due(self, name: str, timer: Row) -> None:
        with skipping(NAME, timer["id"]):
            hook, delivery = await asyncio.gather(self._webhooks.ledger.read(name), self._deliveries.behind(timer))
            if (
                delivery
                and hook
                and hook.id == delivery.webhook
                and hook.enabled
                and hook.url
                and await self.is_enabled()
            ):
                leased = replace(delivery, due=self._runtime.clock() + self._lease)
                await self._try(hook, await self._deliveries.save(delivery, leased))

    async def _try(self, hook: Webhook, delivery: Delivery, *, timed: bool = True) -> None:
        result = await self.post(hook, delivery, self._runtime.settings.webhook_timeout)
        self._shares.of(hook).heed(result)
        if result.status == _GONE:
            await self._webhooks.disable(hook)
            log.warning("Disabled a webhook whose receiver answered 410", webhook=hook.name)
        pauses = () if result.status == _GONE else self._pauses
        after = tried(delivery, result, pauses, self._runtime.clock(), self._runtime.random.uniform(*JITTER))
        await self._deliveries.save(delivery, after, timed=timed or self._runtime.too_slow(delivery.time))
        metrics.count_try(self._runtime.namespace, hook.name, after)
        if after.status == FAILED:
            log.warning("Gave up on a delivery", webhook=hook.name, delivery=delivery.id, cause=result.error)

    async def _owned(self, lease: ShardLease) -> dict[str, Webhook]:
        hooks, shards = (await self._webhooks.registry.recent(_WEBHOOKS_KEPT)).items, self._runtime.store.shards
        return {hook.id: hook for hook in hooks if zlib.crc32(hook.id.encode()) % shards == lease.shard}

    async def start_due(self, lease: ShardLease) -> bool:
        """True if one of the shard's webhooks has a delivery to make, now or later."""
        owned = {identity: hook for identity, hook in (await self._owned(lease)).items() if hook.enabled}
        idle = [
            each for each, hook in owned.items() if each not in self._draining and self._shares.of(hook).is_rested()
        ]
        timers = await self._runtime.store.scan(DELIVERY_TIMER, (idle,), limit=1) if idle else []
        due = [timer["webhook"] for timer in timers if timer["due"] <= self._runtime.clock()]
        for identity in due if due and await self.is_enabled() else ():
            self._draining.add(identity)
            self._runtime.tasks.spawn(self._drain(owned[identity], lease))
        return bool(timers) or len(idle) < len(owned)

    async def _drain(self, hook: Webhook, lease: ShardLease) -> None:
        try:
            with suppress(Unavailable):
                await (self._send_all(hook, lease) if hook.url else self._digests.send(hook, lease))
        finally:
            self._draining.remove(hook.id)

    async def _send_all(self, hook: Webhook, lease: ShardLease) -> None:
        share, last = self._shares.of(hook), None
        while timers := await self._deliveries.timers([hook.id], 4 * SHARE, last):
            last = timers[-1]
            for timer in timers:
                if not await share.take():
                    return
                if not lease.is_held:
                    share.give_back()
                    return
                if timer["id"] in self._sending:
                    share.give_back()
                else:
                    self._spawn(share, timer["id"], self._send_due(hook.name, timer))

    async def backlogs(self, lease: ShardLease) -> dict[str, int]:
        """Outside `default` those of 0 are left out, so that a namespace with no work is left alone."""
        counts = {}
        for hook in (await self._owned(lease)).values():
            timers = await self._runtime.store.scan(DELIVERY_TIMER, (hook.id,), limit=_MOST_COUNTED)
            if timers or self._runtime.namespace == DEFAULT:
                counts[qualified(self._runtime.namespace, hook.name)] = len({timer["id"] for timer in timers})
        return counts


def sending_duties(runtime: Runtime, rounds: Rounds, senders_of: Callable[[str], Senders]) -> list[Duty]:
    async def start_due(lease: ShardLease) -> bool:
        now = runtime.clock()
        await rounds.make(NAME, lease, lambda namespace: senders_of(namespace).start_due(lease))
        lease.checkpoints[NAME] = now
        return False

    async def count(lease: ShardLease) -> bool:
        found = await rounds.make(metrics.CHECKPOINT, lease, lambda namespace: senders_of(namespace).backlogs(lease))
        lease.checkpoints[metrics.CHECKPOINT] = {name: size for of in found.values() for name, size in of.items()}
        return False

    return [
        Duty(NAME, 1.0, start_due),
        Duty(metrics.CHECKPOINT, 15.0, count, timed=False, report=metrics.report_backlogs),
    ]


def _poster(runtime: Runtime) -> Poster:
    return Poster(runtime.settings)
