"""What a journal entry says about a write to a request. A storage format, like the record."""

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from activity_service.followers.followers import skipping
from activity_service.journal.log import Entry
from activity_service.jsontext import JsonObject
from activity_service.ledger.kinds import Step
from activity_service.traces import Trace
from activity_service.tracking.index.keys import Keying, keying_of, slots_of
from activity_service.tracking.record import CANCELED, Record

KIND = "request"
CREATED = "created"
_GIST_LENGTH = 500


class Milestone(Struct, frozen=True, omit_defaults=True):
    """A creation or a completion, with all that a follower needs: by the time it reads this, the row may be gone."""

    event: str
    """`created`, or the outcome."""
    duration: int = 0
    queue: str | None = None
    activity: JsonObject | None = None
    gist: JsonObject | None = None
    """Only with an activity."""
    started: int | None = None
    finished: int | None = None
    error: JsonObject | None = None
    """Cut short."""
    typed: dict[str, list[Any]] = {}
    """The indexed values that aren't all text. The others are in the keying."""
    keying: Keying | None = None
    """Only if it is not the note's `after`, because the same swap went on to change the request."""

    first_version: int | None = None
    """Only with an activity."""
    trace: Trace | None = None

    def is_about(self, record: Record, stamp: int) -> bool:
        """Or is the record a later request under that uuid? One swap may delete a request and make the next."""
        return record.born <= stamp and self.first_version in (None, _first_version(record))


class MemberEvent(Struct, frozen=True, array_like=True):
    """A member's joining, or its end."""

    group: str
    born: int
    joins: bool
    outcome: str | None
    had_secrets: bool


class Note(Struct, frozen=True, omit_defaults=True):
    """Both keyings are left out when the write changed no key and has no milestone."""

    before: Keying | None = None
    after: Keying | None = None
    milestones: tuple[Milestone, ...] = ()
    lines: tuple[str, ...] = ()
    """The lines for slots that it joined, left, or freed a slot in."""
    members: tuple[MemberEvent, ...] = ()
    groups: tuple[str, ...] = ()
    """The lives of this request as a group, if that was sealed, stopped, ended or given another limit."""


read_note = msgspec.json.Decoder(Note).decode


def note_of(steps: Sequence[Step[Record]]) -> Note:
    before, after = keying_of(steps[0].before), keying_of(steps[-1].after)
    milestones = tuple(milestone for step in steps for milestone in milestones_of(step, step is steps[-1]))
    return Note(
        *((None, None) if before == after and not milestones else (before, after)),
        milestones,
        tuple(dict.fromkeys(line for step in steps for line in _moved_lines(step))),
        tuple(event for step in steps if (event := member_event(step))),
        tuple(dict.fromkeys(group for step in steps if (group := _changed_group(step)))),
    )


def notes_with(field: str, entries: Iterable[Entry]) -> list[tuple[Entry, Note]]:
    """Most notes have none of a field, and are not parsed."""
    found = []
    for entry in entries:
        if entry.kind == KIND and f'"{field}":' in entry.note:
            with skipping("journal", entry.subject):
                found.append((entry, read_note(entry.note)))
    return found


def member_event(step: Step[Record]) -> MemberEvent | None:
    before, after = step
    record = after or before
    if (
        record is None
        or record.membership is None
        or (before and (not before.in_flight or (after and after.in_flight)))
    ):
        return None
    had_secrets = bool(record.work and record.work.had_secrets)
    outcome = after.outcome if after else CANCELED
    return MemberEvent(record.membership.group, record.born, before is None, outcome, had_secrets)


def _moved_lines(step: Step[Record]) -> list[str]:
    """Getting a slot moves nothing, since whoever gave it has looked at the line."""
    before, after = slots_of(step.before), slots_of(step.after)
    return sorted(before.keys() ^ after.keys())


def _changed_group(step: Step[Record]) -> str | None:
    def terms(record: Record | None) -> object:
        group = record.group if record else None
        return record and group and (record.in_flight, group.sealed, group.stopping, group.max_running)

    record = step.after or step.before
    return record.life if record and terms(step.before) != terms(step.after) else None


def milestones_in(entries: Iterable[Entry]) -> list[tuple[Entry, Milestone]]:
    return [(entry, milestone) for entry, note in notes_with("milestones", entries) for milestone in note.milestones]


def milestones_of(step: Step[Record], is_last: bool = True) -> list[Milestone]:
    before, after = step
    if after is None:
        return []
    milestones = [_milestone(after, CREATED, 0)] if before is None else []
    if after.outcome and after.finished is not None and (before is None or before.in_flight):
        milestones.append(_milestone(after, after.outcome, max(0, after.finished - after.created)))
    return milestones if is_last else [replace(each, keying=keying_of(after)) for each in milestones]


def _milestone(record: Record, event: str, duration: int) -> Milestone:
    gist, values = gist_of(record) if record.activity else None, record.indexing.values.items()
    typed = {name: list(each) for name, each in values if any(type(value) is not str for value in each)}
    times = record.started, record.finished
    milestone = Milestone(event, duration, record.queue, record.activity, gist, *times, _short(record.error), typed)
    return replace(milestone, first_version=_first_version(record) if record.activity else None, trace=record.trace)


def _first_version(record: Record) -> int | None:
    return record.history[0].version if record.history else None


def _short(error: JsonObject | None) -> JsonObject | None:
    return error and {name: text and text[:_GIST_LENGTH] for name, text in without_details(error).items()}


def without_details(error: JsonObject) -> JsonObject:
    """For those who may read a summary of a request, and not the request."""
    return {name: text for name, text in error.items() if name != "details"}


def gist_of(record: Record) -> JsonObject:
    """What a feed's templates are told of a request, beside its data. It is short, whatever the record holds."""
    error = _short(record.error)
    own = {"uuid": record.uuid, "state": record.state, "outcome": record.outcome, "queue": record.queue, "error": error}
    texts = {"task_id": record.task_id, "display_message": record.display_message}
    return {name: value for name, value in own.items() if value is not None} | {
        name: text[:_GIST_LENGTH] for name, text in texts.items() if text is not None
    }
