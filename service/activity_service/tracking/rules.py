"""How a request is made and changed. Plain functions of a record, the fields that were sent, and the time."""

import itertools
from contextlib import suppress

from msgspec.structs import replace

from activity_service import jsontext
from activity_service.errors import Conflict, Invalid, OverLimit, TooLarge
from activity_service.jsontext import Json, JsonObject, same
from activity_service.times import format_time, micros
from activity_service.tracking import attempts, grouping, work
from activity_service.tracking.index.definitions import RECORD_FIELDS, parse_definition
from activity_service.tracking.merge import merge_data
from activity_service.tracking.record import (
    COMPLETE,
    CONCURRENCY,
    ENTITY,
    FAILED,
    GROUP,
    IN_PROGRESS,
    INITIATED,
    SUCCEEDED,
    WAITS,
    Blocked,
    Concurrency,
    Membership,
    Moment,
    Record,
)

LAST_UPDATED = "lastUpdated"
_REPLACED = ("task_id", "method", "url", "headers", "body", "display_message", "progress", "deadline", "ttl")
_ENDING = ("outcome", "result", "error")
_VERSIONS_KEPT = 50
_SERVICE_BYTES = 128  # Room for what the service itself adds to a record that was sent at the limit.


class NotItsTurn(Conflict):
    code = "entity_busy"

    def __init__(self, **members: object) -> None:
        super().__init__(
            "state: the request waits in line for its entity or a slot, so it can't start or succeed yet. "
            "GET it with ?wait=SECONDS&until=turn first.",
            code=self.code,
            **members,
        )


def digest_of(sent: JsonObject) -> str:
    """What makes a POST the same POST. A field that is null says nothing, so it counts as absent."""
    content = {name: value for name, value in sent.items() if value is not None and name not in ("uuid", "trace")}
    if "secrets" in content:
        content["secrets"] = sorted(content["secrets"])  # The digest outlives them, and must not help to guess one.
    if "group" in content:
        content["group"] = {name: each for name, each in content["group"].items() if name != "secrets"}
    return jsontext.digest(content | {"data": _without_last_updated(sent.get("data") or {})})


def create(uuid: str, sent: JsonObject, now: int, default_ttl: int) -> Record:
    per = (sent.get("concurrency") or {}).get("per")
    for name, paths in (("exclusive", sent.get("exclusive")), ("concurrency.per", per)):
        if any(path.partition(".")[0] == LAST_UPDATED for path in _paths(paths)):
            raise Invalid(f"{name}: {LAST_UPDATED} changes with each update, so it can't name an entity.")
    data = dict(sent.get("data") or {})
    if data.get(LAST_UPDATED) is None:
        data[LAST_UPDATED] = format_time(now)
    fields: JsonObject = {"ttl": default_ttl} | _replacements(sent, None, now)
    created = now if sent.get("created") is None else sent["created"]
    fields |= {name: sent.get(name) for name in ("exclusive", "trigger", "activity", "retry_of", "trace")}
    fields |= {
        "group": grouping.begin(sent),
        "concurrency": Concurrency(**sent["concurrency"]) if per else None,
        "membership": Membership(sent["parent"]) if sent.get("parent") else None,
    }
    if fields["group"]:
        fields["progress"] = None
    queued = work.begin(sent, created, now, fields.get("deadline"))
    record = Record(uuid=uuid, data=data, created=created, work=queued, digest=digest_of(sent), **fields)
    return _checked(_move(record, sent, now))


def report(record: Record, sent: JsonObject, now: int, token: str | None, *, work_key: bool) -> Record:
    """An update that minds the lease. A worker's renews it."""
    if token is None:
        work.check_outsider(record, sent, now)
        return update(record, sent, now)
    renewed = work.renew(record, token, now)
    if work_key:
        work.check_terms_stay(record, sent)
    return update(renewed, sent, now)


def update(record: Record, sent: JsonObject, now: int) -> Record:
    if not record.in_flight:
        return _repeat_completion(record, sent)
    _refuse_fixed_changes(record, sent)
    patch = sent.get("data") or {}
    data = merge_data(record.data, patch)
    if patch.get(LAST_UPDATED) is None or same(patch[LAST_UPDATED], record.data.get(LAST_UPDATED)):
        # Where the time would change the entity, or make too many keys, the request must still be able to end.
        with suppress(Invalid, OverLimit):
            return _updated(record, sent, data | {LAST_UPDATED: format_time(now)}, now)
    return _updated(record, sent, data, now)


def _updated(record: Record, sent: JsonObject, data: JsonObject, now: int) -> Record:
    parts = {"work": work.amend(record.work, sent), "group": grouping.amend(record.group, sent.get("group"))}
    changed = replace(record, data=data, **parts, **_replacements(sent, record, now))
    updated = _move(changed, sent, now)
    if not sent.get("data") and sent.keys().isdisjoint(RECORD_FIELDS) and record.indexing.is_steady:
        vars(updated).update(vars(record))  # The keys' values can't have changed, so they are not worked out again.
    if record.exclusive and updated.indexing.entity != record.indexing.entity:
        raise Invalid(
            f"data: the values of {record.exclusive} name the exclusive entity, and can't change. Start a new request.",
            code="immutable_field",
        )
    if record.concurrency and updated.indexing.shared != record.indexing.shared:
        raise Invalid(
            f"data: the values of {record.concurrency.per} name its slots, and can't change. Start a new request.",
            code="immutable_field",
        )
    return _checked(updated)


def finish(record: Record, now: int, outcome: str, result: Json = None, error: JsonObject | None = None) -> Record:
    erased = record.work and work.erase_secrets(attempts.close(record.work, attempts.COMPLETED, now))
    group = record.group and replace(record.group, source=None, secrets=None)
    ending: JsonObject = {"finished": now, "outcome": outcome, "result": result, "error": error}
    return replace(record, state=COMPLETE, work=erased, group=group, blocked=None, **ending)


def block(draft: Record, place: int, by: str = ENTITY) -> Record:
    wanted = draft.blocked.state if draft.blocked else draft.state
    return replace(draft, state=INITIATED, started=None, blocked=Blocked(place, wanted, by))


def block_for_slot(record: Record, after: str = ENTITY) -> Record | None:
    """In line for the next slot that it needs. None if it needs no more."""
    for wait, part in ((CONCURRENCY, record.concurrency), (GROUP, record.membership)):
        if part and part.place and WAITS.index(wait) > WAITS.index(after):
            return block(record, part.place, wait)
    return None


def unblock(ticket: str, record: Record | None, now: int) -> Record | None:
    """It gets its entity."""
    return move_up(replace(record, ticket=ticket), now) if record and record.blocked_by == ENTITY else record


def move_up(record: Record, now: int) -> Record:
    """It has what it waited for. Queued work is due from now, so it doesn't pass other work that has been ready."""
    assert record.blocked
    state, ready = record.blocked.state, record.work and replace(record.work, ready=now)
    free = replace(record, blocked=None, state=state, started=now if state else None, work=ready)
    return block_for_slot(record, record.blocked.by) or free


def lapse(record: Record, now: int) -> Record:
    """A request has failed if it is still in flight at its deadline, or at the end of its last attempt."""
    due = record.due
    if due is None or now < due:
        return record
    if due == record.seal_by:
        return lapse(grouping.stop(record, grouping.NEVER_SEALED), now)
    ended = max(due, record.updated or now) if due else now
    if record.work and due == record.work.exhausted:
        spent = replace(attempts.close(record.work, attempts.LEASE_EXPIRED, ended), lease=None)
        return finish(replace(record, work=spent), ended, FAILED, error=attempts.exhaustion(record.work))
    message = f"The request was still in flight at its deadline, {format_time(due)}."
    return finish(record, ended, FAILED, error={"code": "deadline_exceeded", "message": message})


def revise(record: Record, version: int, now: int, by: str | None = None) -> Record:
    """Number a new version. The history keeps the latest versions, the latest new messages, and each new state."""
    history = (*record.history, Moment(version, now, record.state, record.display_message, record.progress, by))
    if len(history) > _VERSIONS_KEPT:
        pairs = list(itertools.pairwise(history))
        states = [new for old, new in pairs if new.state != old.state]
        messages = [new for old, new in pairs if new.display_message != old.display_message]
        kept = history[0], *states, *messages[-_VERSIONS_KEPT:], *history[-_VERSIONS_KEPT:]
        history = tuple(moment for _, moment in sorted({moment.version: moment for moment in kept}.items()))
    ender = None if record.in_flight else record.ended_by or by
    authors = {"created_by": record.created_by if record.history else by, "ended_by": ender}
    revised = replace(record, version=version, updated=now, history=history, **authors)
    vars(revised).update(vars(record))  # What was worked out from the other fields still holds.
    return revised


def already_complete(record: Record) -> Conflict:
    return Conflict(
        f"The request is complete ({record.outcome}) and can't change. Start a new request.",
        code="already_complete",
        outcome=record.outcome,
    )


def _replacements(sent: JsonObject, record: Record | None, now: int) -> JsonObject:
    fields = {name: sent[name] for name in _REPLACED if name in sent and (name != "ttl" or sent[name] is not None)}
    if record and record.group:
        fields.pop("progress", None)  # It follows the members.
    if sent.get("timeout") is not None:
        # A record that was read, given a timeout and sent back still carries its old deadline.
        if sent.get("deadline") not in (None, record and record.deadline):
            raise Invalid("timeout: it sets the deadline, and so does the field deadline. Send one of the two.")
        fields["deadline"] = now + micros(sent["timeout"])
    return fields


def _move(record: Record, sent: JsonObject, now: int) -> Record:
    state = record.state if sent.get("state") is None else sent["state"]
    if state < record.state:
        raise Conflict(
            f"state: the request is in state {record.state} and can't go back to {state}. Leave state out to keep it.",
            code="state_regression",
        )
    if record.blocked and (state == IN_PROGRESS or (state == COMPLETE and _ending(sent)[0] == SUCCEEDED)):
        raise NotItsTurn
    if state == COMPLETE and record.group and _ending(sent)[0] == SUCCEEDED:
        raise Conflict(
            "state: a group succeeds by itself, once it is sealed and its members have ended. Seal it, or cancel it.",
            code="group_in_flight",
        )
    if state == COMPLETE:
        return finish(record, now, *_ending(sent))
    if early := [name for name in _ENDING if sent.get(name) is not None]:
        raise Invalid(f'{early[0]}: only a complete request has one. Send it together with "state": 2.')
    return replace(record, state=IN_PROGRESS, started=now) if state > record.state else record


def _ending(sent: JsonObject) -> tuple[str, Json, JsonObject | None]:
    error = sent.get("error")
    return sent.get("outcome") or (SUCCEEDED if error is None else FAILED), sent.get("result"), error


def _repeat_completion(record: Record, sent: JsonObject) -> Record:
    if record.group and record.group.sealed and sent == {"group": {"sealed": True}}:
        return record  # A group may end the moment that it is sealed, and the seal's reply be lost.
    fields = _replacements({name: value for name, value in sent.items() if name != "timeout"}, record, 0)
    data = merge_data(record.data, sent.get("data") or {})
    repeats = (
        sent.get("state") == COMPLETE
        and same(list(_ending(sent)), [record.outcome, record.result, record.error])
        and all(same(value, getattr(record, name)) for name, value in fields.items())
        and same(_without_last_updated(data), _without_last_updated(record.data))
        and work.amend(record.work, sent | {"secrets": None}) == record.work
        and grouping.amend(record.group, sent.get("group")) == record.group
        and not _changed_fixed_field(record, sent)
    )
    if not repeats:
        raise already_complete(record)
    return record


def _refuse_fixed_changes(record: Record, sent: JsonObject) -> None:
    if name := _changed_fixed_field(record, sent):
        raise Invalid(
            f"{name}: it is set by the POST and can't change. Leave it out, or repeat it.", code="immutable_field"
        )


def _changed_fixed_field(record: Record, sent: JsonObject) -> str | None:
    for name in ("uuid", "created"):
        if sent.get(name) not in (None, getattr(record, name)):
            return name
    for name in ("queue", "activity", "parent"):
        if name in sent and sent[name] != getattr(record, name):
            return name
    if "exclusive" in sent and _paths(sent["exclusive"]) != _paths(record.exclusive):
        return "exclusive"
    stored = record.concurrency and {"per": record.concurrency.per, "max": record.concurrency.max}
    if "concurrency" in sent and sent["concurrency"] != stored:
        return "concurrency"
    return None


def _paths(exclusive: str | None) -> list[str]:
    return sorted(parse_definition(exclusive, "exclusive").properties) if exclusive else []


def _without_last_updated(data: JsonObject) -> JsonObject:
    return {name: value for name, value in data.items() if name != LAST_UPDATED}


def _checked(record: Record) -> Record:
    """Refuse a record that is too large, or that can't be keyed."""
    content = (record.task_id, record.method, record.url, record.headers, record.body, record.display_message)
    secrets = record.work.secrets if record.work else record.group and record.group.secrets
    size = len(jsontext.encode((*content, record.data, record.result, record.error, secrets)))
    if size > jsontext.MAX_BYTES + _SERVICE_BYTES:
        raise TooLarge(
            f"The record would take {size:,} bytes, and the limit is {jsontext.MAX_BYTES:,}. "
            "Remove some of data, body or result."
        )
    _ = record.indexing
    return record
