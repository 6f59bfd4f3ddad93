"""A class for each kind of refusal."""

from typing import Any


class ActivityError(Exception):
    """`problem` is the service's whole problem document. `status` is 0 if there was no answer."""

    def __init__(self, problem: dict[str, Any]) -> None:
        super().__init__(problem)
        self.problem = problem
        self.status: int = problem.get("status", 0)
        self.code: str = problem.get("code", "unknown")
        self.detail: str = problem.get("detail", "")

    def __str__(self) -> str:
        return self.detail


class Invalid(ActivityError):
    pass


class LimitExceeded(Invalid):
    pass


class TooLarge(LimitExceeded):
    pass


class NoIndex(Invalid):
    pass


class Unauthorized(ActivityError):
    pass


class Forbidden(ActivityError):
    pass


class WrongNamespace(Forbidden):
    @property
    def namespace(self) -> str | None:
        """The one that the key or the user token belongs to. None for a token from the company's sign-in."""
        return self.problem.get("namespace")


class NamespaceDisabled(Forbidden):
    pass


class NotFound(ActivityError):
    pass


class NoNamespace(NotFound):
    pass


class Conflict(ActivityError):
    pass


class UuidInUse(Conflict):
    pass


class StateRegression(Conflict):
    pass


class AlreadyComplete(Conflict):
    @property
    def outcome(self) -> str:
        return str(self.problem["outcome"])


class EntityBusy(Conflict):
    @property
    def holder(self) -> str:
        return str(self.problem["holder"])


class LineFull(Conflict):
    pass


class GroupClosed(Conflict):
    pass


class GroupInFlight(Conflict):
    pass


class LeaseLost(Conflict):
    pass


class EmailInUse(Conflict):
    pass


class TriggerDisabled(Conflict):
    pass


class NotRetryable(Conflict):
    pass


class SecretsErased(Conflict):
    pass


class NoRootKey(Conflict):
    pass


class UpgradeUnfinished(Conflict):
    pass


class VersionMismatch(Conflict):
    pass


class Unavailable(ActivityError):
    """No instance answered in time. A write may or may not have taken effect."""


class GiveUp(Exception):
    """A worker's handler raises this to fail its job for good, with no further attempt."""


class InvalidDelivery(Exception):
    """What a webhook's receiver got can't be shown to be a fresh delivery from the service."""


_BY_CODE = {
    "limit_exceeded": LimitExceeded,
    "no_index": NoIndex,
    "uuid_in_use": UuidInUse,
    "state_regression": StateRegression,
    "already_complete": AlreadyComplete,
    "entity_busy": EntityBusy,
    "line_full": LineFull,
    "group_closed": GroupClosed,
    "group_in_flight": GroupInFlight,
    "lease_lost": LeaseLost,
    "email_in_use": EmailInUse,
    "trigger_disabled": TriggerDisabled,
    "not_retryable": NotRetryable,
    "secrets_erased": SecretsErased,
    "wrong_namespace": WrongNamespace,
    "namespace_disabled": NamespaceDisabled,
    "no_namespace": NoNamespace,
    "no_root_key": NoRootKey,
    "upgrade_unfinished": UpgradeUnfinished,
}
_BY_STATUS = {
    400: Invalid,
    401: Unauthorized,
    403: Forbidden,
    404: NotFound,
    409: Conflict,
    412: VersionMismatch,
    413: TooLarge,
    **dict.fromkeys((408, 429, *range(500, 600)), Unavailable),
}


def error_for(problem: dict[str, Any]) -> ActivityError:
    return (_BY_CODE.get(problem.get("code", "")) or _BY_STATUS.get(problem["status"], ActivityError))(problem)


def is_from_service(error: ActivityError) -> bool:
    """A proxy may answer with any status, but not with the service's problem document."""
    return "title" in error.problem and "code" in error.problem


def is_refusal(error: ActivityError) -> bool:
    """The service itself said no, so the same call would fail again."""
    return is_from_service(error) and not isinstance(error, Unavailable)


def is_gone(error: ActivityError) -> bool:
    """The service has no such item. A wrong URL is a 404 too, and says nothing of the item."""
    return is_from_service(error) and error.code == "not_found"
