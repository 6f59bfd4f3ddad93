"""The shapes of the tracker's bodies and parameters, and how a record is shown."""

from marshmallow import ValidationError, fields
from msgspec.structs import asdict

from activity_service.errors import quoted
from activity_service.jsontext import Json, JsonObject
from activity_service.memory.packing import as_held
from activity_service.settings import MAX_TTL
from activity_service.times import format_optional, format_time
from activity_service.tracking import attempts
from activity_service.tracking.entities.slots import MAX_SLOTS
from activity_service.tracking.grouping import SEAL_WITHIN
from activity_service.tracking.ids import UUID_FORM, read_uuid
from activity_service.tracking.index.definitions import parse_definition
from activity_service.tracking.index.keys import IndexKey
from activity_service.tracking.record import OUTCOMES, STATUSES, WAITS, Moment, Record, Work
from activity_service.tracking.record import Attempt as Logged
from activity_service.web.fields import (
    MAX_COUNT,
    Anything,
    Flag,
    Label,
    Name,
    Number,
    Object,
    Part,
    Shape,
    Text,
    Time,
    Whole,
    many,
)
from activity_service.web.paging import PageParameters

MAX_MESSAGE_BYTES = 4096
MAX_DETAILS_BYTES = 16 * 1024
MAX_PRIORITY = 86400
MAX_WAIT = 300


class Uuid(Text):
    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> str:
        if uuid := read_uuid(super()._deserialize(value, attr, data)):
            return uuid
        raise ValidationError(f"{quoted(value)} {UUID_FORM}")


class Paths(Text):
    def _deserialize(self, value: Json, attr: str | None, data: object, **_: object) -> str:
        definition = parse_definition(super()._deserialize(value, attr, data), str(attr))
        if definition.state_at is not None or "outcome" in definition.properties:
            raise ValidationError(
                "state and outcome change, so they can't name an entity. For a data property, put data. first"
            )
        return definition.name


class Failure(Shape):
    code = Label("What went wrong, for programs.")
    message = Text("What went wrong, for people.")
    details = Text("More, such as a traceback.", most=MAX_DETAILS_BYTES)


class Origin(Shape):
    user = Name("Who it is posted as.", required=True)
    site = Name("Where.", load_default=None)
    app = Name("From which application.", load_default=None)


class Concurrency(Shape):
    per = Paths("The paths whose values share the slots.", required=True)
    max = Whole("It waits until fewer than this many hold one.", 1, MAX_SLOTS, required=True)


class MemberCounts(Shape):
    total = Whole("All that have joined.", 0, MAX_COUNT, required=True)
    in_flight = Whole("Those that have not ended.", 0, MAX_COUNT, required=True)
    succeeded = Whole("Those that succeeded.", 0, MAX_COUNT, required=True)
    failed = Whole("Those that failed.", 0, MAX_COUNT, required=True)
    canceled = Whole("Those that were canceled, or deleted in flight.", 0, MAX_COUNT, required=True)


class Group(Shape):
    max_running = Whole("How many members may run at once. If the POST gave it, it may change; 0 holds.", 0, MAX_SLOTS)
    stop_after = Whole("At this many failures the group stops.", 1, MAX_COUNT)
    tolerate = Whole("It succeeds if at most this many members failed or were canceled. Default 0.", 0, MAX_COUNT)
    seal_within = Whole(f"Seconds after which it stops, unless it is sealed. Default {SEAL_WITHIN:,}.", 1, MAX_TTL)
    sealed = Flag("All members are in. It can't be taken back.")
    stopping = Flag("It starts no more members, and will fail.", dump_only=True)
    members = Part(MemberCounts, "At most 2 seconds behind.", dump_only=True, allow_none=False)


class Trace(Shape):
    traceparent = Text("As the header had it.", required=True)
    tracestate = Text("As the header had it.")


class Request(Shape):
    uuid = Uuid("The caller's id for it. One is made if it is absent.")
    task_id = Label("The wrapped API's own id.")
    method = Text("Of the call that is tracked.")
    url = Text("Of the call that is tracked. A password in it is replaced.")
    headers = Object("Of the call that is tracked. The values of credential headers are replaced.")
    body = Anything("Of the call that is tracked.")
    display_message = Text("A status for people.", most=MAX_MESSAGE_BYTES)
    progress = Number("Percent done.", 0, 100)
    data = Object("The application's own. Its `indices` and `foreignKeys` say how the request is found.")
    state = Whole("0 initiated, 1 in progress, 2 complete.", 0, 2, spelled=True)
    outcome = Text("With state 2. The default is failed if there is an error, else succeeded.", among=OUTCOMES)
    result = Anything("With state 2.")
    error = Part(Failure, "With state 2.")
    exclusive = Paths("The paths that name an entity for which only one request may be in flight.")
    concurrency = Part(Concurrency, "Makes it wait for one of a number of slots.")
    group = Part(Group, "Makes it stand for many requests, its members.")
    parent = Uuid("The group of which it is a member.")
    deadline = Time("If it is still in flight then, it fails.")
    timeout = Number("Sets the deadline, in seconds from now.", 0, MAX_TTL, load_only=True)
    ttl = Whole("Seconds to keep it after completion; 0 keeps it.", 0, MAX_TTL)
    created = Time("Now, unless the POST gives it.")
    queue = Name("Makes it work for a worker.")
    not_before = Time("With a queue: it can't be claimed earlier.")
    max_attempts = Whole("With a queue: how often it may be claimed. Default 3.", 1, 1_000_000)
    secrets = Object("With a queue: shown only in a claim's reply, and erased at completion.", load_only=True)
    priority = Whole("With a queue: seconds of head start over other work that is due.", 0, MAX_PRIORITY)
    activity = Part(Origin, "Posts its creation and its outcome to the feeds.")

    status = Text("Where it stands: in flight, or its outcome.", among=STATUSES, dump_only=True)
    blocked_by = Text("What it waits for, while it is blocked.", among=WAITS, dump_only=True)
    next_attempt = Time("From when queued work that no worker holds can be claimed.", dump_only=True)
    retry_of = Text("The uuid of the request that this one retries.", dump_only=True)
    trace = Part(Trace, "From the `traceparent` of its POST, or else its group's or its original's.", dump_only=True)
    created_by = Text("Who posted it. Null on a service without keys.", dump_only=True)
    ended_by = Text("Who completed it.", dump_only=True)
    updated = Time("When this version was written.", dump_only=True)
    started = Time("When it reached state 1.", dump_only=True)
    finished = Time("When it reached state 2.", dump_only=True)
    expires = Time("When it will be removed.", dump_only=True)
    version = Whole("Rises with each change. It is also the ETag.", 1, MAX_COUNT, dump_only=True)
    attempt = Whole("How often queued work has been claimed.", 0, MAX_COUNT, dump_only=True)
    lease = Object(
        "When the worker's claim `expires`. Only a claim's reply has its `token`.", texts=("expires",), dump_only=True
    )
    last_error = Part(Failure, "With which it was last released.", dump_only=True)
    trigger = Object(
        "The `name` of the trigger that made it, and the `type`: MANUAL or AUTOMATIC.",
        texts=("name", "type"),
        dump_only=True,
    )
    warnings = many(fields.String(), "Index parts that have no value.", dump_only=True)


class RequestList(Shape):
    items = many(Request, "This page's requests.", required=True)
    next_cursor = Text("Pass it as `cursor` for the next page. Null on the last.")
    indices = many(fields.String(), "The indices that were read.", required=True)
    warnings = many(
        fields.String(), "Why results may be missing, such as an index that could not be read.", required=True
    )


class Line(Shape):
    items = many(Request, "The holders, and then the requests that wait.", required=True)
    next_cursor = Text("Pass it as `cursor` for the next page. Null on the last.")


class Key(Shape):
    key_name = Text("The index.", required=True)
    key_value = Text("Each part's value, followed by NUL.", required=True)
    parts = many(fields.String(), "The same values, one by one.", required=True)


class Version(Shape):
    version = Whole("Its number.", 1, MAX_COUNT, required=True)
    time = Time("When it was written.", required=True)
    state = Whole("The state then.", 0, 2, required=True)
    display_message = Text("The message then.")
    progress = Number("The progress then.", 0, 100)
    by = Text("Who wrote it.")


class Attempt(Shape):
    attempt = Whole("Its number.", 1, MAX_COUNT, required=True)
    worker = Text("As the claim named it.")
    started = Time("When it was claimed.", required=True)
    ended = Time("Null while it runs.")
    end = Text("How it ended. Null while it runs.", among=attempts.ENDS)
    error = Part(Failure, "With which it ended.")


class CreateParameters(Shape):
    on_conflict = Text(
        "If the entity is busy, `replace` cancels its holder, and `wait` joins the line for it.",
        among=("reject", "replace", "wait"),
    )


class ReadParameters(Shape):
    wait = Number("Hold the reply for up to this many seconds, until it is complete.", 0, MAX_WAIT, spelled=True)
    until = Text("With `wait`: `turn` holds it only until the request is not blocked.", among=("complete", "turn"))


class QueryParameters(PageParameters):
    """`parse_query` reads the filters. They are declared here for the OpenAPI document."""

    state = many(fields.String(metadata={"enum": ["0", "1", "2"]}), "Only requests in these states.")
    outcome = many(fields.String(), "Only requests that ended so: succeeded, failed or canceled. It needs no index.")
    queue = many(fields.String(), "Only the work of these queues. It needs no index.")
    task_id = many(fields.String(), "Only requests with these task ids. It needs no index.")
    in_flight = many(fields.String(metadata={"enum": ["true", "false"]}), "true is states 0 and 1; false is state 2.")
    created_after = many(fields.String(metadata={"format": "date-time"}), "Only requests created after this.")
    created_before = many(fields.String(metadata={"format": "date-time"}), "Only requests created before this.")


def show(record: Record, now: int, *, upgraded: bool = True) -> JsonObject:
    """For encoding: the JSON of a large record stays the text that it was stored as."""
    held = getattr if type(record) is Record else as_held
    return {
        "uuid": record.uuid,
        "version": record.version,
        "state": record.state,
        "status": record.status(now),
        "task_id": record.task_id,
        "method": record.method,
        "url": record.url,
        "headers": held(record, "headers"),
        "body": held(record, "body"),
        "display_message": record.display_message,
        "progress": record.progress,
        "data": held(record, "data"),
        "outcome": record.outcome,
        "result": held(record, "result"),
        "error": record.error,
        "exclusive": record.exclusive,
        "created": format_time(record.created),
        "updated": format_time(record.updated),
        "started": format_optional(record.started),
        "finished": format_optional(record.finished),
        "deadline": format_optional(record.deadline),
        "ttl": record.ttl,
        "expires": format_optional(record.expires),
        **(_show_work(record.work, record.in_flight and not record.blocked, now) if record.work else _NO_WORK),
        "trigger": record.trigger,
        "activity": record.activity,
        "retry_of": record.retry_of,
        **(_show_newer(record) if upgraded else {}),
        "warnings": record.indexing.warnings,
    }


def _show_newer(record: Record) -> JsonObject:
    """The fields that release 1.1 would refuse."""
    concurrency = record.concurrency
    return {
        "created_by": record.created_by,
        "ended_by": record.ended_by,
        "trace": record.trace and asdict(record.trace),
        "blocked_by": record.blocked_by,
        "concurrency": concurrency and {"per": concurrency.per, "max": concurrency.max},
        "parent": record.parent,
        "group": _show_group(record),
    }


def _show_group(record: Record) -> JsonObject | None:
    if (group := record.group) is None:
        return None
    return {
        name: getattr(group, name) for name in ("max_running", "stop_after", "tolerate", "seal_within", "sealed")
    } | {
        "stopping": bool(group.stopping and record.in_flight),
        "members": {name: getattr(group.members, name) for name in ("total", "in_flight", *OUTCOMES)},
    }


def _show_work(work: Work, in_flight: bool, now: int) -> JsonObject:
    return {
        "queue": work.queue,
        "not_before": format_optional(work.not_before),
        "max_attempts": work.max_attempts,
        "priority": work.priority,
        "next_attempt": format_optional(work.claimable if in_flight and not work.is_leased(now) else None),
        "attempt": work.attempt,
        "lease": {"expires": format_time(work.lease.expires)} if work.lease and in_flight else None,
        "last_error": work.last_error,
    }


_NO_WORK = dict.fromkeys(_show_work(Work(queue="", ready=0), False, 0))


def show_key(key: IndexKey) -> JsonObject:
    return {"key_name": key.key_name, "key_value": key.key_value, "parts": key.key_value.split("\0")[:-1]}


def show_moment(moment: Moment, *, upgraded: bool) -> JsonObject:
    return {
        "version": moment.version,
        "time": format_time(moment.time),
        "state": moment.state,
        "display_message": moment.display_message,
        "progress": moment.progress,
        **({"by": moment.by} if upgraded else {}),
    }


def show_attempt(attempt: Logged) -> JsonObject:
    return {
        "attempt": attempt.number,
        "worker": attempt.worker,
        "started": format_time(attempt.started),
        "ended": format_optional(attempt.ended),
        "end": attempt.end,
        "error": attempt.error,
    }
