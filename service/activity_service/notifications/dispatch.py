"""Turns events into deliveries, twice: at once in the process that commits one, and for certain from the journal."""

import asyncio
from collections.abc import Iterator, Sequence
from itertools import islice

from activity_service.journal.log import Entry
from activity_service.notifications.deliveries import Deliveries, Draft, delivery_of, draft_of
from activity_service.notifications.events import events_in, has_events
from activity_service.notifications.registry import Snapshot
from activity_service.notifications.senders import Senders
from activity_service.notifications.webhooks import Webhook, Webhooks
from activity_service.runtime import Runtime
from activity_service.times import SECOND

_WEBHOOKS_KEPT = SECOND
_MADE_AT_ONCE = 100
_WRITES_AT_ONCE = 10
_MOST_WAITING = 1000


class Dispatch:
    """Each webhook has its own line of new events, so one that is behind takes no other's place."""

    def __init__(self, runtime: Runtime, webhooks: Webhooks, deliveries: Deliveries, senders: Senders) -> None:
        self._runtime = runtime
        self._webhooks = webhooks
        self._deliveries = deliveries
        self._senders = senders
        self._committed: list[Entry] = []
        self._waiting: dict[tuple[str, int], list[Draft]] = {}
        self._writes = asyncio.Semaphore(_WRITES_AT_ONCE)

    async def consume(self, shard: int, entries: Sequence[Entry], through: int) -> None:
        """The webhooks are read after these entries were committed, so none that came before them is missed."""
        if any(map(has_events, entries)):
            wanted = _wanted(await self._webhooks.registry.current(), entries)
            while group := [delivery_of(hook.id, draft) for hook, draft in islice(wanted, _MADE_AT_ONCE)]:
                await self._deliveries.make_sure_of(group)

    def committed_here(self, entry: Entry, _: object) -> None:
        """Whatever this passes over, or fails at, is left to `consume`."""
        if has_events(entry):
            if not self._committed:
                self._runtime.tasks.spawn(self._line_up())
            self._committed.append(entry)

    async def _line_up(self) -> None:
        try:
            known = await self._webhooks.registry.recent(_WEBHOOKS_KEPT)
        finally:
            entries, self._committed = self._committed, []
        for hook, draft in _wanted(known, entries):
            if (key := (hook.id, hook.version)) not in self._waiting:
                self._waiting[key] = []
                self._runtime.tasks.spawn(self._serve(hook))
            if len(line := self._waiting[key]) < _MOST_WAITING:
                line.append(draft)

    async def _serve(self, hook: Webhook) -> None:
        key = hook.id, hook.version
        try:
            while drafts := self._waiting[key][:_MADE_AT_ONCE]:
                del self._waiting[key][:_MADE_AT_ONCE]
                # Another process may have changed the webhook since this one last read them all.
                if await self._webhooks.ledger.read(hook.name) != hook:
                    return
                await self._make(hook, drafts)
        finally:
            del self._waiting[key]

    async def _make(self, hook: Webhook, drafts: list[Draft]) -> None:
        if hook.url and hook.enabled and await self._senders.is_enabled():
            for draft in drafts:
                await self._senders.begin(hook, delivery_of(hook.id, draft))
        else:
            async with self._writes:
                await self._deliveries.add(*(delivery_of(hook.id, draft) for draft in drafts))


def _wanted(known: Snapshot[Webhook], entries: Sequence[Entry]) -> Iterator[tuple[Webhook, Draft]]:
    """One at a time, since each event may be for hundreds of webhooks."""
    for event in (event for entry in entries if known.matcher for event in events_in([entry])):
        draft = draft_of(event)
        for hook in {each.id: each for each in known.matcher.matching(event)}.values():
            if hook.wants(event):
                yield hook, draft
