"""A group that this process is filling."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, NoReturn, Unpack

from activity_service.client.errors import ActivityError, AlreadyComplete, GroupClosed
from activity_service.client.lines import LEAVES_WITHIN
from activity_service.client.models import Fields, Id, Json, OnConflict, Request

if TYPE_CHECKING:
    from activity_service.client.asynchronous import AsyncClient


class AsyncGroup:
    def __init__(self, client: "AsyncClient", request: Request) -> None:
        self.request = request
        """As it was made, or once the block has ended, as it was sealed or canceled."""
        self._client = client
        self._is_closed = False

    @property
    def uuid(self) -> str:
        return self.request.uuid

    async def add(
        self, uuid: Id | None = None, *, on_conflict: OnConflict | None = None, **fields: Unpack[Fields]
    ) -> Request:
        """As `create`, for a member."""
        try:
            return await self._client.create(uuid, on_conflict=on_conflict, **(fields | Fields(parent=self.uuid)))
        except GroupClosed as refusal:
            self._refused(refusal)

    async def add_many(
        self, requests: Iterable[Mapping[str, Json]], *, on_conflict: OnConflict | None = None
    ) -> list[str]:
        """Their uuids. It raises the first refusal, or else the group could succeed without that member."""
        members = ({**request, "parent": self.uuid} for request in requests)
        creations = await self._client.create_many(members, on_conflict=on_conflict)
        for number, creation in enumerate(creations, 1):
            if creation.error:
                creation.error.add_note(f"This is about member {number:,} of {len(creations):,}.")
                self._refused(creation.error)
        return [creation.uuid for creation in creations]

    def _refused(self, refusal: ActivityError) -> NoReturn:
        self._is_closed |= isinstance(refusal, GroupClosed)
        raise refusal

    async def _seal(self) -> None:
        self.request = await self._client.seal(self.uuid)

    async def _cancel(self, exception: BaseException) -> None:
        """A group that has stopped by itself is left to fail, since a cancel would cut off the members that run."""
        try:
            if not self._is_closed:
                async with asyncio.timeout(None if isinstance(exception, Exception) else LEAVES_WITHIN):
                    self.request = await self._client.cancel(self.uuid)
        except AlreadyComplete:
            pass
        except (ActivityError, TimeoutError) as trouble:
            exception.add_note(f"Group {self.uuid} was not canceled: {str(trouble) or 'there was no time'}")


@asynccontextmanager
async def filling(group: AsyncGroup) -> AsyncIterator[AsyncGroup]:
    try:
        yield group
    except BaseException as exception:
        clean_exit = isinstance(exception, SystemExit) and not exception.code
        await (group._seal() if clean_exit else group._cancel(exception))
        raise
    await group._seal()
