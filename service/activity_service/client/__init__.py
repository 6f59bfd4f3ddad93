"""A typed client: `Client` blocks, and `AsyncClient` is awaited. It loads none of the server."""

from activity_service.client.asynchronous import AsyncClient
from activity_service.client.blocking import Client, Job, Tracked
from activity_service.client.errors import (
    ActivityError,
    AlreadyComplete,
    Conflict,
    EmailInUse,
    EntityBusy,
    Forbidden,
    GiveUp,
    Invalid,
    LeaseLost,
    LimitExceeded,
    NoIndex,
    NotFound,
    StateRegression,
    TooLarge,
    TriggerDisabled,
    Unauthorized,
    Unavailable,
    UuidInUse,
    VersionMismatch,
)
from activity_service.client.held import AsyncJob, AsyncTracked
from activity_service.client.models import Event, Fields, Request

__all__ = [
    "ActivityError",
    "AlreadyComplete",
    "AsyncClient",
    "AsyncJob",
    "AsyncTracked",
    "Client",
    "Conflict",
    "EmailInUse",
    "EntityBusy",
    "Event",
    "Fields",
    "Forbidden",
    "GiveUp",
    "Invalid",
    "Job",
    "LeaseLost",
    "LimitExceeded",
    "NoIndex",
    "NotFound",
    "Request",
    "StateRegression",
    "TooLarge",
    "Tracked",
    "TriggerDisabled",
    "Unauthorized",
    "Unavailable",
    "UuidInUse",
    "VersionMismatch",
]
