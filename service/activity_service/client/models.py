"""What the client sends and returns."""

from datetime import UTC, datetime, timedelta
from typing import Any, Literal, Self, TypedDict
from uuid import UUID

import msgspec
from msgspec import Struct

Json = Any
JsonObject = dict[str, Any]
Outcome = Literal["succeeded", "failed", "canceled"]
OnConflict = Literal["wait", "replace"]

WaitsFor = Literal["entity", "concurrency", "group"]
Id = str | UUID


class Concurrency(TypedDict):
    per: str
    max: int


class GroupSettings(TypedDict, total=False):
    max_running: int | None
    stop_after: int | None
    tolerate: int | None
    seal_within: int | None
    sealed: bool


class Rate(TypedDict):
    claims: int
    per: float
    """In seconds."""


class QueueLimits(TypedDict, total=False):
    max_running: int | None
    rate: Rate | None


class Fields(TypedDict, total=False):
    """A request's fields, as the API takes them."""

    task_id: str | int | None
    method: str | None
    url: str | None
    headers: JsonObject | None
    body: Json
    display_message: str | None
    progress: float | None
    data: JsonObject
    state: int
    outcome: Outcome
    result: Json
    error: JsonObject | None
    exclusive: str
    concurrency: Concurrency | None
    parent: Id | None
    group: GroupSettings
    deadline: datetime | str | None
    timeout: float
    ttl: int
    created: datetime | str
    queue: str
    not_before: datetime | str | None
    max_attempts: int
    priority: int
    secrets: JsonObject | None
    activity: JsonObject


class MemberCounts(Struct, frozen=True):
    total: int
    in_flight: int
    succeeded: int
    failed: int
    canceled: int


class GroupState(Struct, frozen=True):
    """A request's `group`."""

    max_running: int | None
    stop_after: int | None
    tolerate: int
    seal_within: int
    sealed: bool
    stopping: bool
    members: MemberCounts


class Request(Struct, frozen=True, kw_only=True):
    """One version of a tracked request."""

    uuid: str
    version: int
    state: int
    task_id: str | None
    method: str | None
    url: str | None
    headers: JsonObject | None
    body: Json
    display_message: str | None
    progress: float | None
    data: JsonObject
    outcome: Outcome | None
    result: Json
    error: JsonObject | None
    exclusive: str | None
    created: datetime
    updated: datetime
    started: datetime | None
    finished: datetime | None
    deadline: datetime | None
    ttl: int
    expires: datetime | None
    queue: str | None
    not_before: datetime | None
    max_attempts: int | None
    attempt: int | None
    last_error: JsonObject | None
    trigger: JsonObject | None
    activity: JsonObject | None
    warnings: list[str]
    status: str = ""
    """`waiting`, `blocked`, `running`, or the outcome."""
    next_attempt: datetime | None = None
    retry_of: str | None = None
    priority: int | float | None = None
    lease: JsonObject | None = None
    created_by: str | None = None
    ended_by: str | None = None
    blocked_by: WaitsFor | None = None
    concurrency: Concurrency | None = None
    parent: str | None = None
    group: GroupState | None = None
    trace: JsonObject | None = None
    document: JsonObject
    """The reply itself, with any field that a later service has added."""

    @classmethod
    def of(cls, document: JsonObject) -> Self:
        return msgspec.convert(document | {"status": _status_in(document), "document": document}, cls)

    @property
    def in_flight(self) -> bool:
        return self.outcome is None

    @property
    def duration(self) -> timedelta:
        """From its start, or else its creation, to its end or to now."""
        return max(timedelta(), (self.finished or datetime.now(UTC)) - (self.started or self.created))

    def __repr__(self) -> str:
        return f"<Request {self.uuid} version {self.version}, {self.outcome or f'state {self.state}'}>"


def _status_in(document: JsonObject) -> str:
    """The first release sends none."""
    held = document.get("state") and (document.get("lease") or not document.get("queue"))
    return document.get("status") or document.get("outcome") or ("running" if held else "waiting")


class LogLine(Struct, frozen=True):
    number: int
    """A jump in the numbers stands for lines that are no longer kept."""
    time: datetime
    attempt: int | None
    stream: str | None
    text: str


class Event(Struct, frozen=True):
    topic: str
    type: Literal["snapshot", "synced", "changed", "removed"]
    item: JsonObject | None
