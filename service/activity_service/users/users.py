"""Stores users, and gives each email to one of them at a time."""

import itertools
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from activity_service.errors import Conflict, quoted
from activity_service.journal.log import Journal
from activity_service.ledger.heads import Head
from activity_service.ledger.kinds import Effects, Step
from activity_service.ledger.ledger import Overtaken
from activity_service.ledger.locks import Held, Locks, Raced, Taken
from activity_service.ledger.named import Named
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.ledger.preconditions import ANY_VERSION, Precondition
from activity_service.runtime import Runtime
from activity_service.store import Tables
from activity_service.users.tables import EMAIL_LOCK, USER


class User(Plain, frozen=True, kw_only=True):
    id: str
    email: str | None = None
    first_name: str | None = None
    last_name: str | None = None
    private: bool = False
    ticket: str | None = None
    """The ticket of its email's lock."""


def folded(email: str | None) -> str:
    return unicodedata.normalize("NFC", (email or "").strip().lower())


class _Users(PlainKind[User]):
    name = "user"
    table = USER
    item_type = User

    def effects(self, subject: str, steps: Sequence[Step[User]], stamp: int) -> Effects:
        before, after = steps[0].before, steps[-1].after
        return _FreeEmail(before) if before and before.ticket not in (None, after and after.ticket) else Effects()


class _FreeEmail(Effects):
    """Only tidiness: a lock whose ticket its holder no longer carries is free already."""

    def __init__(self, user: User) -> None:
        self._user = user

    async def finish(self, store: Tables) -> bool:
        await store.swap(EMAIL_LOCK, (folded(self._user.email),), self._user.ticket, None)
        return True


class Users(Named[User]):
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        super().__init__(runtime, journal, _Users())
        self.locks = Locks(runtime, EMAIL_LOCK, self.ledger, lambda user: user.ticket)

    async def with_email(self, email: str) -> User | None:
        lock = await self._runtime.store.get(EMAIL_LOCK, (folded(email),)) if folded(email) else None
        user = await self.ledger.read(lock["holder"]) if lock else None
        return user if user and folded(user.email) == folded(email) else None

    async def put(self, user: User, expected: Precondition = ANY_VERSION) -> tuple[User, bool]:
        """The user as stored, and whether this call made it."""
        saving = self._put_with_email(user, expected) if user.email else self.save(user.id, lambda *_: user, expected)
        before, after = await saving
        return self._present(user.id, after), before is None

    async def _put_with_email(self, user: User, expected: Precondition) -> Step[User]:
        async with self.locks.turn((folded(user.email),)) as persist:
            for attempt in itertools.count():
                persist()
                with suppress(Overtaken):
                    if step := await self._try(user, await self.ledger.head(user.id), expected):
                        return step
                await self._runtime.pause(attempt)
        raise AssertionError

    async def _try(self, user: User, head: Head[User], expected: Precondition) -> Step[User] | None:
        old = self.ledger.visible(head, self._runtime.clock())
        expected.check(old.version if old else None)
        if old and old.ticket and folded(old.email) == folded(user.email):
            taken: Taken | Held[User] | Raced = Taken(old.ticket)
        else:
            taken = await self.locks.take((folded(user.email),), user.id, head)
        if isinstance(taken, Held) and taken.holder.id != user.id:
            raise Conflict(
                f"email: {quoted(user.email)} belongs to another user. Change that user's email first.",
                code="email_in_use",
                holder=taken.holder.id,
            )
        if not isinstance(taken, Taken):
            return None
        stored = replace(user, ticket=taken.ticket)

        def rule(found: User | None, _: int) -> User:
            if (found and found.version) != (old and old.version):
                raise Overtaken("The user expired or changed meanwhile.")
            return stored

        return await self.ledger.change(user.id, rule, head=head, tied=True)
