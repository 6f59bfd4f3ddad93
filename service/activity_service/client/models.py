"""What the client sends and returns."""

from datetime import datetime
from typing import Any, Literal, Self, TypedDict
from uuid import UUID

import msgspec
from msgspec import Struct

Json = Any
JsonObject = dict[str, Any]
Outcome = Literal["succeeded", "failed", "canceled"]
OnConflict = Literal["wait", "replace"]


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


Id = str | UUID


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
    document: JsonObject
    """The reply itself, with any field that a later service has added."""

    @classmethod
    def of(cls, document: JsonObject) -> Self:
        return msgspec.convert(document | {"status": _status_in(document), "document": document}, cls)

    @property
    def in_flight(self) -> bool:
        return self.outcome is None

    def __repr__(self) -> str:
        return f"<Request {self.uuid} version {self.version}, {self.outcome or f'state {self.state}'}>"


def _status_in(document: JsonObject) -> str:
    """The first release sends none."""
    held = document.get("state") and (document.get("lease") or not document.get("queue"))
    return document.get("status") or document.get("outcome") or ("running" if held else "waiting")


class Event(Struct, frozen=True):
    topic: str
    type: Literal["snapshot", "synced", "changed", "removed"]
    item: JsonObject | None
