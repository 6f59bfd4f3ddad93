"""Webhooks that are put while requests come and end, and receivers that fail, hang, or are away for a day."""

import asyncio
import itertools
import json
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from activity_service.notifications.webhooks import Webhook
from tests.simulation.features.tracking import operations
from tests.simulation.features.tracking.sightings import SECOND
from tests.simulation.history import Violation
from tests.simulation.stage import Feature, Operation, exchange, new_uuid

EACH_EVENT_DELIVERED = "each event after a webhook's PUT is delivered"
NO_EVENT_INVENTED = "only events that a webhook asked for are delivered"
ONE_ID = "an event keeps its webhook-id, and shares it with no other"
RETRIED_ON_TIME = "a refused delivery is tried again on time, though its namespace was asleep"

_EVENTS = ("request.created", "request.succeeded", "request.failed", "request.canceled")
_TOPICS = ("tide", "wind")
_ENDINGS = ({"state": 2}, {"state": 2, "outcome": "canceled"}, {"state": 2, "error": {"code": "x", "message": "No."}})
_PUT_IN_AN_ACT = 3
_HOUR = 3600
_LATE = "hook-late"
_RETRIED_WITHIN = 30


@dataclass(frozen=True)
class PutWebhook(Operation):
    name: str
    url: str
    events: tuple[str, ...]
    topic: str
    writes = True

    @property
    def terms(self):
        return {"url": self.url, "events": self.events, "query": f"topic={self.topic}"}

    async def direct(self, service):
        await service.notifications.webhooks.put(Webhook(name=self.name, **self.terms))
        return 201, None

    async def over_http(self, session):
        return await exchange(session, "PUT", f"/v1/webhooks/{self.name}", json=self.terms)


class PutLate(PutWebhook):
    pass


class Begin(operations.Create):
    pass


class End(operations.Update):
    pass


class Erase(operations.Delete):
    pass


class Receipt(NamedTuple):
    webhook: str
    uuid: str
    type: str
    id: str
    accepted: bool


class Event(NamedTuple):
    """It was committed between these two times."""

    topic: str
    earliest: int
    latest: float


class Webhooks(Feature):
    """No webhook changes once it is put. The first one's receiver accepts nothing until a day after the last act."""

    def __init__(self, stage):
        super().__init__(stage)
        self._numbers = itertools.count()
        self._luck = stage.random("receivers")
        self._away = "hook-0"
        self._receipts = []
        self._stored = {}
        self._late_tries = 0

    def actors(self):
        return [self._subscribe(), self._track(self.stage.random("forecaster"))]

    async def _subscribe(self):
        random = self.stage.random("subscriber")
        for _ in range(_PUT_IN_AN_ACT):
            name = f"hook-{next(self._numbers)}"
            url = self.stage.listen(name, partial(self._receive, name))
            put = PutWebhook(name, url, tuple(random.sample(_EVENTS, random.randint(2, 4))), random.choice(_TOPICS))
            while self.stage.playing and not (await self.stage.call(put, 5)).acknowledged:
                await asyncio.sleep(0.1)
            await asyncio.sleep(random.uniform(0, 4))

    async def _track(self, random):
        """A request is deleted only once its end was acknowledged, so the replies and the rows tell of every event."""
        while self.stage.playing:
            uuid, timeout = new_uuid(random), random.choice((None, None, None, 0.5))
            data = {"indices": ["topic"], "topic": random.choice(_TOPICS)}
            call = await self.stage.call(Begin(uuid, {"data": data, "ttl": 0, "timeout": timeout}), 1)
            await asyncio.sleep(random.uniform(0, 0.2 + 2 * self.stage.rest))
            if call.acknowledged and not timeout:
                call = await self.stage.call(End(uuid, random.choice(_ENDINGS)), 1)
                if call.acknowledged and random.random() < 0.2:
                    await self.stage.call(Erase(uuid), 1)

    async def _receive(self, name, headers, body):
        mood = self._luck.choices(("well", "failing", "hanging"), (7, 2, 1))[0] if self.stage.playing else "well"
        # The last look of another namespace may come first, and let days pass.
        away = name == self._away and self.stage.now() < self.stage.history.repaired + 25 * _HOUR * SECOND
        accepted, told = mood == "well" and not away, json.loads(body)
        self._receipts.append(Receipt(name, told["data"]["uuid"], told["type"], headers["webhook-id"], accepted))
        if mood == "hanging":
            await asyncio.sleep(20)
        return 204 if accepted else 503

    async def last_look(self):
        """The tries of a delivery are at most a day apart."""
        for _ in range(3):
            await self.stage.pass_time(8 * _HOUR)
        self._away = None
        for _ in range(5):
            await self.stage.pass_time(12 * _HOUR)
            self._stored = (await self.stage.dump()).requests()
            if not self._undelivered(self.stage.history):
                break
        await self._wake_up()

    async def _wake_up(self):
        """The sender of a new delivery tries it once. For the next try, a follower must look into the namespace."""

        async def refuse_once(*_):
            self._late_tries += 1
            return 503 if self._late_tries == 1 else 204

        url = self.stage.listen(_LATE, refuse_once)
        await self.stage.call(PutLate(_LATE, url, ("request.created",), _LATE))
        await self.stage.pass_time(2 * 60)
        uuid = new_uuid(self.stage.random("late riser"))
        await self.stage.call(Begin(uuid, {"data": {"indices": ["topic"], "topic": _LATE}, "ttl": 0, "timeout": None}))
        for _ in range(_RETRIED_WITHIN):
            if self._late_tries < 2:
                await asyncio.sleep(1)

    def check_history(self, history):
        if self._late_tries < 2:
            yield Violation(RETRIED_ON_TIME, f"it had {self._late_tries} tries within {_RETRIED_WITHIN} s")
        self.figures["deliveries owed"] = len(self._owed(history))
        self.figures["tries refused"] = sum(not receipt.accepted for receipt in self._receipts)
        yield from (Violation(EACH_EVENT_DELIVERED, f"{key} never came") for key in self._undelivered(history))
        yield from self._check_receipts(history)
        yield from self._check_ids()

    def _undelivered(self, history):
        return sorted(self._owed(history) - {receipt[:3] for receipt in self._receipts if receipt.accepted})

    def _owed(self, history):
        events = self._events(history)
        return {
            (put.operation.name, uuid, kind)
            for put in history.of(PutWebhook)
            if put.acknowledged and put.operation.name not in history.mistimed
            for (uuid, kind), event in events.items()
            if _asks_for(put, kind, event) and put.ended < event.earliest and uuid not in history.mistimed
        }

    def _events(self, history):
        events, topics = {}, {}
        for call in history.of(Begin, End):
            uuid, body = call.operation.uuid, call.operation.body
            stored, latest = self._stored.get(uuid, {}), call.ended if call.acknowledged else math.inf
            if isinstance(call.operation, Begin):
                topics[uuid] = body["data"]["topic"]
                if call.acknowledged or stored:
                    events[uuid, "request.created"] = Event(topics[uuid], call.began, latest)
                if body["timeout"] and "outcome" in stored:
                    events[uuid, "request.failed"] = Event(topics[uuid], call.began, math.inf)
            elif outcome := (call.reply if call.acknowledged else stored).get("outcome"):
                events[uuid, f"request.{outcome}"] = Event(topics[uuid], call.began, latest)
        return events

    def _check_receipts(self, history):
        events = self._events(history)
        first_puts = {call.operation.name: call for call in reversed(history.of(PutWebhook))}
        for receipt in self._receipts:
            event, put = events.get((receipt.uuid, receipt.type)), first_puts[receipt.webhook]
            if not (event and _asks_for(put, receipt.type, event)):
                yield Violation(NO_EVENT_INVENTED, f"{receipt} tells of {event}, and the webhook is {put}")
            elif event.latest < put.began and not history.had_wrong_clock:
                yield Violation(NO_EVENT_INVENTED, f"{receipt} tells of {event}, which came before {put}")

    def _check_ids(self):
        ids, meanings = defaultdict(set), defaultdict(set)
        for receipt in self._receipts:
            ids[receipt[:3]].add(receipt.id)
            meanings[receipt.id].add(receipt[:3])
        for key, values in (*ids.items(), *meanings.items()):
            if len(values) > 1:
                yield Violation(ONE_ID, f"{key} came with {sorted(values)}")


def _asks_for(put, kind, event):
    return kind in put.operation.events and event.topic == put.operation.topic


FEATURE = Webhooks
