"""Runs failed or canceled work again, as a new request."""

import uuid as uuids
from collections.abc import Awaitable, Callable

from activity_service.errors import Conflict, quoted
from activity_service.jsontext import JsonObject
from activity_service.queues.triggers import Triggers, run_of, without_advice_to_replace
from activity_service.times import SECOND
from activity_service.tracking.record import CANCELED, FAILED, Record
from activity_service.tracking.rules import LAST_UPDATED
from activity_service.tracking.steering import MARK
from activity_service.tracking.tracker import Tracker

_RETRIES = uuids.UUID("b5d3f1e4-27c9-4a68-9e0b-3c84a7d2f615")
_COPIED = ("task_id", "method", "url", "headers", "body", "exclusive", "ttl", "activity")


class SecretsErased(Conflict):
    def __init__(self) -> None:
        super().__init__(
            'secrets: the request had some, which were erased when it ended. Send them again, as {"secrets": {…}}.',
            code="secrets_erased",
        )


class Retries:
    """A retry's uuid follows from the original, so callers that race, or that repeat the call, make one retry."""

    def __init__(
        self,
        tracker: Tracker,
        triggers: Triggers,
        group_terms: Callable[[Record, JsonObject | None], Awaitable[JsonObject]],
    ) -> None:
        self._tracker = tracker
        self._triggers = triggers
        self._group_terms = group_terms

    async def retry(self, uuid: str, secrets: JsonObject | None) -> tuple[Record, bool]:
        """The retry, and whether this call made it."""
        original = await self._tracker.read(uuid)
        if obstacle := _obstacle(original):
            raise Conflict(obstacle, code="not_retryable")
        successor = uuid_of_retry(original)
        if made := await self._tracker.ledger.read(successor):
            return made, False
        try:
            terms, wait = await self._terms(original, secrets)
            own = {"uuid": successor, "retry_of": uuid, "trace": original.trace}
            return await self._tracker.create(terms | own, wait=wait)
        except Conflict as conflict:
            if conflict.code == "uuid_in_use":
                return await self._tracker.read(successor), False
            raise without_advice_to_replace(conflict) from None

    async def _terms(self, original: Record, secrets: JsonObject | None) -> tuple[JsonObject, bool]:
        """The body of its POST, and whether it waits in line."""
        if original.work is None:
            return await self._group_terms(original, secrets), False
        given = {} if secrets is None else {"secrets": secrets}
        if original.trigger:
            if trigger := await self._triggers.ledger.read(original.trigger["name"]):
                return run_of(trigger) | given, trigger.waits
            raise Conflict(
                f"It is a run of the trigger {quoted(original.trigger['name'])}, which was deleted. Post it anew.",
                code="not_retryable",
            )
        if original.work.had_secrets and secrets is None:
            raise SecretsErased
        return terms_of(original) | given, original.waits


def is_retryable(record: Record) -> bool:
    return _obstacle(record) is None


def _obstacle(record: Record) -> str | None:
    if not (record.work or record.group):
        return "Only queued work can be retried: no worker would take this request."
    if MARK in record.data:
        return "A wrapper made this request, and keeps no credentials to repeat its call. Call the API again."
    if record.outcome not in (FAILED, CANCELED):
        state = "has succeeded" if record.outcome else "is still in flight"
        return f"Only failed or canceled work can be retried, and this {state}."
    return None


def uuid_of_retry(original: Record) -> str:
    return str(uuids.uuid5(_RETRIES, f"{original.uuid} {original.born}"))


def terms_of(original: Record) -> JsonObject:
    work, concurrency = original.work, original.concurrency
    allowance = work.allowance if work else None
    if allowance is None and original.deadline is not None:
        allowance = max(0, original.deadline - original.created)
    return {name: getattr(original, name) for name in _COPIED} | {
        "data": {name: value for name, value in original.data.items() if name != LAST_UPDATED},
        "display_message": original.history[0].display_message if original.history else None,
        "timeout": None if allowance is None else allowance / SECOND,
        "concurrency": concurrency and {"per": concurrency.per, "max": concurrency.max},
        **({"queue": work.queue, "max_attempts": work.max_attempts, "priority": work.priority} if work else {}),
    }
