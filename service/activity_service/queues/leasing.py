"""How work is claimed and handed back. Plain functions of a record and the time."""

from msgspec.structs import replace

from activity_service.errors import Conflict
from activity_service.jsontext import JsonObject
from activity_service.times import format_time
from activity_service.tracking import attempts, rules
from activity_service.tracking.record import IN_PROGRESS, Lease, Record
from activity_service.tracking.work import fingerprint, held


def is_claimable(record: Record, queue: str, now: int) -> bool:
    work, due = record.work, record.due
    if (
        work is None
        or work.queue != queue
        or not record.in_flight
        or record.blocked
        or (due is not None and due <= now)
    ):
        return False
    return work.claimable is not None and work.claimable <= now


def claim(
    queue: str, token: str, length: int, record: Record | None, now: int, worker: str | None = None
) -> Record | None:
    """Work that can't be claimed is left as it is."""
    if record is None or record.work is None or not is_claimable(record, queue, now):
        return record
    lease = Lease(fingerprint(token), now + length, length)
    work = replace(attempts.begin(record.work, worker, now), lease=lease)
    claimed = replace(record, state=IN_PROGRESS, started=record.started or now, work=work)
    vars(claimed).update(vars(record))  # Its keys' values stay, so they are not worked out again.
    return claimed


def is_held_by(record: Record, token: str) -> bool:
    lease = record.work.lease if record.work else None
    return lease is not None and lease.token == fingerprint(token)


def unclaim(token: str, record: Record | None, now: int) -> Record | None:
    """Take back a claim that its worker never heard of. Only the state stays, because no state goes back."""
    if record is None or record.work is None or not record.in_flight or not is_held_by(record, token):
        return record
    return replace(record, work=replace(attempts.take_back(record.work), lease=None))


def release(token: str, delay: int, error: JsonObject | None, record: Record, now: int) -> Record:
    try:
        work, _ = held(record, token, now)
    except Conflict as lost:
        # A worker whose first reply was lost finds its claim among these, and so knows that its release was taken.
        claims = [each.started for each in attempts.attempts_of(record, now) if each.end == attempts.RELEASED]
        lost.members |= {"released": list(map(format_time, claims)), "outcome": record.outcome}
        raise
    if not record.in_flight:
        raise rules.already_complete(record)
    work = attempts.close(work, attempts.RELEASED, now, error)
    released = replace(record, work=replace(work, lease=None, ready=now + delay, last_error=error))
    return rules.lapse(released, now)
