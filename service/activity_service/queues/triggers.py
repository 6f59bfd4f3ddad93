"""Triggers: templates for queued work, which a call, a secret URL or a schedule turns into a request."""

import hmac

from msgspec.structs import replace

from activity_service.actors import Actor, current_trace, doing
from activity_service.errors import Conflict, NoSuchHook
from activity_service.journal.log import Journal
from activity_service.jsontext import JsonObject
from activity_service.ledger.named import Named
from activity_service.ledger.preconditions import ANY_VERSION, Precondition
from activity_service.ledger.scheduler import Scheduled, ScheduledKind, listed
from activity_service.queues.cron import UTC, next_tick
from activity_service.queues.tables import TRIGGER, TRIGGER_INDEX
from activity_service.runtime import Runtime
from activity_service.tracking.record import MANUAL, Record
from activity_service.tracking.tracker import Tracker
from activity_service.tracking.work import fingerprint

_RUNS_KEPT = 86400


class Trigger(Scheduled, frozen=True, kw_only=True):
    """`due` is the schedule's next tick, while it is enabled."""

    request: JsonObject
    enabled: bool = True
    schedule: str | None = None
    timezone: str = UTC
    waits: bool = False
    """A run waits in line for a busy entity."""
    hook: str = ""
    """The fingerprint of its URL's secret."""


class _Triggers(ScheduledKind[Trigger]):
    name = "trigger"
    table = TRIGGER
    index = TRIGGER_INDEX
    item_type = Trigger
    is_audited = True


class Triggers(Named[Trigger]):
    def __init__(self, runtime: Runtime, journal: Journal, tracker: Tracker) -> None:
        super().__init__(runtime, journal, _Triggers())
        self._tracker = tracker

    async def page(self, after: str | None, count: int) -> list[Trigger]:
        """At least `count` if there are that many, by name."""
        return await listed(self._runtime.store, TRIGGER_INDEX, self.ledger, after, count)

    async def put(
        self, sent: Trigger, expected: Precondition = ANY_VERSION, *, dry: bool = False
    ) -> tuple[Trigger | None, Trigger, str | None]:
        """The trigger before and after and, if this call made it, its secret."""
        template, secret = await self._tracker.rehearse(sent.request), self._new_secret()

        def rule(found: Trigger | None, now: int) -> Trigger:
            tick = next_tick(sent.schedule, now, sent.timezone) if sent.schedule is not None else None
            if found is None:
                return replace(sent, request=template, due=tick if sent.enabled else None, hook=fingerprint(secret))
            # A reply never shows the secrets, so a trigger that is read and sent back must keep them.
            kept = {"secrets": found.request["secrets"]} if "secrets" in found.request else {}
            due = (
                found.due if found.due and (found.schedule, found.timezone) == (sent.schedule, sent.timezone) else tick
            )
            return replace(sent, request=kept | template, due=due if sent.enabled else None, hook=found.hook)

        before, after = await self.save(sent.name, rule, expected, dry=dry)
        return before, after, None if before else secret

    async def rotate(self, name: str) -> tuple[Trigger, str]:
        secret = self._new_secret()
        with doing("rotate"):
            return await self.change(name, lambda found, _: replace(found, hook=fingerprint(secret))), secret

    async def behind_hook(self, name: str, secret: str) -> Trigger:
        trigger = await self.ledger.read(name)
        if trigger is None or not hmac.compare_digest(trigger.hook, fingerprint(secret)):
            raise NoSuchHook
        return trigger

    async def run(self, trigger: Trigger, how: str = MANUAL, uuid: str | None = None) -> Record:
        try:
            record, _ = await self._tracker.create(run_of(trigger, how) | {"uuid": uuid}, wait=trigger.waits)
        except Conflict as conflict:
            raise without_advice_to_replace(conflict) from None
        return record

    def _new_secret(self) -> str:
        return self._runtime.token(24)


def actor_of(trigger: Trigger, peer: str | None = None) -> Actor:
    return Actor(f"trigger:{trigger.name}", peer, trace=current_trace())


def run_of(trigger: Trigger, how: str = MANUAL) -> JsonObject:
    """The body of a run's POST."""
    if not trigger.enabled:
        raise Conflict("The trigger is disabled. PUT it with enabled: true first.", code="trigger_disabled")
    ttl = _RUNS_KEPT if trigger.request.get("ttl") is None else trigger.request["ttl"]
    return trigger.request | {"ttl": ttl, "trigger": {"name": trigger.name, "type": how}}


def without_advice_to_replace(conflict: Conflict) -> Conflict:
    """For the routes that have no `on_conflict`."""
    if "holder" in conflict.members:
        conflict.detail = f"exclusive: request {conflict.members['holder']} is in flight. Wait for it, or cancel it."
    return conflict
