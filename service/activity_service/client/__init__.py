"""A typed client: `Client` blocks, and `AsyncClient` is awaited. It loads none of the server.

The names in `__all__` are public, and the modules behind them are not.
The operations: `asynchronous`, which `blocking` runs in a thread. Their types: `models`, `errors`.
Making a call: `transport`, `hedging`, `batches`, `watching`. Receiving a webhook: `deliveries`.
Holding work: `held`, `lines`, `groups`, `worker`, `completions`, `signals`, `failures`.
Its evidence: `logs`, `log_buffer`, `tracing`.
"""

from activity_service.client.asynchronous import AsyncClient
from activity_service.client.batches import Creation
from activity_service.client.blocking import Client, Group, Job, Tracked
from activity_service.client.deliveries import Delivery, TruncatedRequest
from activity_service.client.errors import (
    ActivityError,
    AlreadyComplete,
    Conflict,
    EmailInUse,
    EntityBusy,
    Forbidden,
    GiveUp,
    GroupClosed,
    GroupInFlight,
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
from activity_service.client.groups import AsyncGroup
from activity_service.client.held import AsyncJob, AsyncTracked
from activity_service.client.models import (
    Concurrency,
    Event,
    Fields,
    GroupSettings,
    GroupState,
    LogLine,
    MemberCounts,
    QueueLimits,
    Rate,
    Request,
)

__all__ = [
    "ActivityError",
    "AlreadyComplete",
    "AsyncClient",
    "AsyncGroup",
    "AsyncJob",
    "AsyncTracked",
    "Client",
    "Concurrency",
    "Conflict",
    "Creation",
    "Delivery",
    "EmailInUse",
    "EntityBusy",
    "Event",
    "Fields",
    "Forbidden",
    "GiveUp",
    "Group",
    "GroupClosed",
    "GroupInFlight",
    "GroupSettings",
    "GroupState",
    "Invalid",
    "InvalidDelivery",
    "Job",
    "LeaseLost",
    "LimitExceeded",
    "LineFull",
    "LogLine",
    "MemberCounts",
    "NamespaceDisabled",
    "NoIndex",
    "NoNamespace",
    "NoRootKey",
    "NotFound",
    "NotRetryable",
    "QueueLimits",
    "Rate",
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
