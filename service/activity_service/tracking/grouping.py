"""The rules that a group adds to a request's. Plain functions, like the others."""

from msgspec.structs import replace

from activity_service.errors import Conflict, Invalid
from activity_service.jsontext import JsonObject
from activity_service.tracking.record import FAILED, IN_PROGRESS, SUCCEEDED, Group, Members, Record

NEVER_SEALED, TOO_MANY_FAILURES, MEMBERS_FAILED = "never_sealed", "too_many_failures", "members_failed"
SEAL_WITHIN = 3600
_FIXED = ("stop_after", "tolerate", "seal_within")


class GroupClosed(Conflict):
    code = "group_closed"


def begin(sent: JsonObject) -> Group | None:
    if sent.get("group") is None:
        return None
    if alien := [name for name in ("queue", "parent", "exclusive", "concurrency") if sent.get(name) is not None]:
        raise Invalid(f"{alien[0]}: a group has none. Give that to its members.")
    terms: JsonObject = {name: value for name, value in sent["group"].items() if value is not None}
    return Group(**{"seal_within": SEAL_WITHIN, **terms})


def amend(group: Group | None, sent: JsonObject | None) -> Group | None:
    if sent is None:
        return group
    if group is None:
        raise Invalid("group: only a POST can make a request a group. Leave it out.", code="immutable_field")
    for name in _FIXED:
        if sent.get(name) not in (None, getattr(group, name)):
            raise Invalid(f"group.{name}: it is set by the POST and can't change.", code="immutable_field")
    limit = sent.get("max_running", group.max_running)
    if (limit is None) != (group.max_running is None):
        raise Invalid(
            "group.max_running: it can change only if the POST gave it, and can't be removed.", code="immutable_field"
        )
    if sent.get("sealed") and not group.sealed:
        if group.source:
            raise Conflict("group.sealed: the service is still filling this retry, and seals it then.")
        if group.stopping == NEVER_SEALED:
            raise GroupClosed(f"group.sealed: it was not sealed within {group.seal_within:,} seconds, and is stopping.")
        group = replace(group, sealed=True)
    return replace(group, max_running=limit)


def check_open(uuid: str, record: Record | None) -> tuple[Record, Group]:
    """For a new member."""
    if record is None or record.group is None:
        raise GroupClosed(f"parent: {uuid} is no group. POST a request with `group` first.")
    if record.group.sealed or not lets_members_start(record):
        state = "complete" if not record.in_flight else "stopping" if record.group.stopping else "sealed"
        raise GroupClosed(f"parent: the group is {state}, and takes no more members.")
    return record, record.group


def lets_members_start(record: Record | None) -> bool:
    return bool(record and record.group and record.in_flight and not record.group.stopping)


def stop(record: Record, cause: str) -> Record:
    if record.group is None or not lets_members_start(record):
        return record
    return replace(record, group=replace(record.group, stopping=cause, source=None, secrets=None))


def counted(record: Record, members: Members, now: int) -> Record:
    """A group that was ended early goes on counting, since its members end after it."""
    if (group := record.group) is None or members.events <= group.members.events:
        return record
    record = replace(record, group=replace(group, members=members), progress=_percent(members))
    if record.in_flight:
        record = replace(record, state=IN_PROGRESS, started=record.started or now)
    return stop(record, TOO_MANY_FAILURES) if members.failed >= (group.stop_after or members.failed + 1) else record


def is_over(record: Record) -> bool:
    """By its counts, which may lack a member that has just joined."""
    group = record.group
    return bool(group and record.in_flight and (group.sealed or group.stopping) and not group.members.in_flight)


def verdict(group: Group) -> tuple[str, JsonObject | None]:
    """The outcome and the error of a group whose members have all ended."""
    members = group.members
    if not group.stopping and members.failed + members.canceled <= group.tolerate:
        return SUCCEEDED, None
    counts = f"Of {members.total:,} members, {members.failed:,} failed and {members.canceled:,} were canceled."
    causes = {
        NEVER_SEALED: f"The group was not sealed within {group.seal_within:,} seconds. ",
        TOO_MANY_FAILURES: f"The group stopped at failure number {group.stop_after}. ",
    }
    return FAILED, {"code": group.stopping or MEMBERS_FAILED, "message": causes.get(group.stopping or "", "") + counts}


def _percent(members: Members) -> int | float:
    """Rounded down, so that it is 100 only at the end."""
    tenths = 1000 * members.ended // members.total
    return tenths / 10 if tenths % 10 else tenths // 10
