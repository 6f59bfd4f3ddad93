"""What the tracker asks of groups, which stand on it."""

from typing import Protocol

from activity_service.store import Put
from activity_service.tracking.notes import MemberEvent
from activity_service.tracking.record import Record


class Parents(Protocol):
    async def read(self, group: str) -> Record | None:
        """The group with this life."""

    async def open_to(self, parent: str) -> Record:
        """The group with this uuid, if it takes members."""

    def puts_ahead(self, uuid: str, event: MemberEvent, write_id: str, stamp: int) -> list[Put]: ...

    async def confirm_open(self, group: str) -> None:
        """Ask once a new member's `puts_ahead` are written, and before it commits."""

    async def outcome_of(self, group: str, member: str) -> str | None:
        """For the life of a member that is gone. None until the journal has told."""

    async def stop(self, group: str, cause: str) -> None: ...
