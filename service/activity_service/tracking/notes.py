"""What a journal entry says about a write to a request. A storage format, like the record."""

import msgspec
from msgspec import Struct

from activity_service.journal.kinds import Step
from activity_service.tracking.keys import Keying
from activity_service.tracking.record import Record

KIND = "request"
CREATED = "created"


class Milestone(Struct, frozen=True, omit_defaults=True):
    """A creation or a completion, with all that a follower needs: by the time it reads this, the row may be gone."""

    event: str
    """`created`, or the outcome."""
    duration: int = 0


class Note(Struct, frozen=True, omit_defaults=True):
    """Both keyings are left out when the write changed no key."""

    before: Keying | None = None
    after: Keying | None = None
    milestones: tuple[Milestone, ...] = ()


read_note = msgspec.json.Decoder(Note).decode


def milestones_of(step: Step[Record]) -> list[Milestone]:
    before, after = step
    if after is None:
        return []
    milestones = [Milestone(CREATED)] if before is None else []
    if after.outcome and after.finished is not None and (before is None or before.in_flight):
        milestones.append(Milestone(after.outcome, max(0, after.finished - after.created)))
    return milestones
