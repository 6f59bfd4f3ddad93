"""A typed client: `Client` blocks, and `AsyncClient` is awaited. It loads none of the server.

The names in `__all__` are public, and the modules behind them are not.
The operations: `asynchronous`, which `blocking` runs in a thread. Their types: `models`, `errors`.
Making a call: `transport`, `hedging`, `batches`, `watching`. Receiving a webhook: `deliveries`.
Holding work: `held`, `lines`, `worker`, `signals`, `failures`.
"""

from activity_service.client.asynchronous import AsyncClient
from activity_service.client.batches import Creation
from activity_service.client.blocking import Client, Job, Tracked
from activity_service.client.deliveries import Delivery, TruncatedRequest
from activity_service.client.errors import (
    ActivityError,
    AlreadyComplete,
    Conflict,
    EmailInUse,
    EntityBusy,
    Forbidden,
    GiveUp,
    Invalid,
    InvalidDelivery,
    LeaseLost,
    LimitExceeded,
    LineFull,
    NamespaceDisabled,
    NoIndex,
    NoNamespace,
    NoRootKey,
    NotFound,
    NotRetryable,
    SecretsErased,
    StateRegression,
    TooLarge,
    TriggerDisabled,
    Unauthorized,
    Unavailable,
    UpgradeUnfinished,
    UuidInUse,
    VersionMismatch,
    WrongNamespace,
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
    "Creation",
    "Delivery",
    "EmailInUse",
    "EntityBusy",
    "Event",
    "Fields",
    "Forbidden",
    "GiveUp",
    "Invalid",
    "InvalidDelivery",
    "Job",
    "LeaseLost",
    "LimitExceeded",
    "LineFull",
    "NamespaceDisabled",
    "NoIndex",
    "NoNamespace",
    "NoRootKey",
    "NotFound",
    "NotRetryable",
    "Request",
    "SecretsErased",
    "StateRegression",
    "TooLarge",
    "Tracked",
    "TriggerDisabled",
    "TruncatedRequest",
    "Unauthorized",
    "Unavailable",
    "UpgradeUnfinished",
    "UuidInUse",
    "VersionMismatch",
    "WrongNamespace",
]
