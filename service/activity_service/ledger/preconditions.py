"""A caller's condition on the version that it means to change."""

from dataclasses import dataclass
from typing import Protocol

from activity_service.errors import PreconditionFailed


class Versioned(Protocol):
    @property
    def version(self) -> int: ...


@dataclass(frozen=True, slots=True)
class Precondition:
    versions: frozenset[int] | None = None
    """None accepts any version."""
    must_exist: bool = False
    must_be_new: bool = False

    def check(self, version: int | None) -> None:
        if version is None:
            if self.must_exist:
                raise PreconditionFailed("If-Match: there is nothing here to match. Leave the header out to create it.")
        elif self.must_be_new:
            raise PreconditionFailed(
                "If-None-Match: it exists already. Leave the header out to replace it.", version=version
            )
        elif self.versions is not None and version not in self.versions:
            raise PreconditionFailed(
                f'If-Match: the version is now {version}. Read it again, and send If-Match: "{version}".',
                version=version,
            )


ANY_VERSION = Precondition()
