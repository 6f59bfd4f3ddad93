"""The ways in which a call is refused. Each becomes one RFC 9457 problem document."""


class Problem(Exception):
    """A refusal. `code` is stable, and `detail` names the field, the cause and the fix."""

    status = 400
    code = "invalid"

    def __init__(self, detail: str, *, code: str | None = None, **members: object) -> None:
        super().__init__(detail)
        self.detail = detail
        self.code = code or self.code
        self.members = members


class Invalid(Problem):
    pass


class OverLimit(Problem):
    code = "limit_exceeded"


class Unauthorized(Problem):
    status, code = 401, "unauthorized"


class Forbidden(Problem):
    status, code = 403, "forbidden"


class NotFound(Problem):
    status, code = 404, "not_found"


class NoSuchHook(NotFound):
    def __init__(self) -> None:
        super().__init__("There is no such hook. Its secret may have been rotated, or its trigger deleted.")


class Conflict(Problem):
    status, code = 409, "conflict"


class PreconditionFailed(Problem):
    status, code = 412, "version_mismatch"


class TooLarge(Problem):
    status, code = 413, "too_large"


class TooMany(Problem):
    """One token or hook has used its share."""

    status, code = 429, "too_many_requests"

    def __init__(self, detail: str, retry_after: int = 1) -> None:
        super().__init__(detail)
        self.retry_after = retry_after


class Unavailable(Problem):
    """The call may be repeated. If it was a write, it may or may not have taken effect."""

    status, code = 503, "store_unavailable"


class OutOfMemory(Unavailable):
    def __init__(self) -> None:
        super().__init__("The service ran out of memory. Try again.", code="overloaded")


class SetupError(Exception):
    """The service can't start as it is configured. The message says what to change."""


def quoted(text: object, most: int = 80) -> str:
    """A caller's text, shortened and escaped for use in a message."""
    shown = str(text)
    return repr(shown if len(shown) <= most else shown[:most] + "…")
