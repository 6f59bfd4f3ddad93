"""A namespace's API keys. A secret names its namespace, so that a call needs only that one's keys."""

import re

from msgspec.structs import replace

from activity_service.access.cached import Cached, NamedRecord
from activity_service.access.tables import KEY
from activity_service.actors import current_actor, doing
from activity_service.journal.log import Journal
from activity_service.ledger.plain import PlainKind
from activity_service.ledger.preconditions import Precondition
from activity_service.names import NAMESPACE
from activity_service.runtime import Runtime
from activity_service.times import HOUR
from activity_service.web.access import hash_of

_SECRET = re.compile(f"ask_({NAMESPACE})_[0-9a-f]{{48}}")


class Key(NamedRecord, frozen=True, kw_only=True):
    scopes: tuple[str, ...]
    enabled: bool = True
    until: int | None = None
    hash: str = ""
    old_hash: str | None = None
    old_until: int = 0
    """When the secret from before the last rotation stops working."""
    created: int = 0
    created_by: str | None = None
    last_used: int | None = None

    def has_expired(self, now: int) -> bool:
        return self.until is not None and now >= self.until

    def fault(self, secret_hash: str, now: int) -> str | None:
        if secret_hash != self.hash and now >= self.old_until:
            return "has a new secret"
        return "is disabled" if not self.enabled else "has expired" if self.has_expired(now) else None


class _Keys(PlainKind[Key]):
    name = "key"
    table = KEY
    item_type = Key
    is_audited = True


def namespace_in(secret: str) -> str | None:
    match = _SECRET.fullmatch(secret)
    return match[1] if match else None


class Keys(Cached[Key]):
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        super().__init__(runtime, journal, _Keys())
        self._noting: set[str] = set()

    def _arranged(self, items: list[Key]) -> dict[str, Key]:
        return {each: key for key in items for each in (key.hash, key.old_hash) if each}

    async def with_hash(self, secret_hash: str) -> Key | None:
        """It may have a fault, but not one that was mended just now."""
        now = self._runtime.clock()
        await self.find(lambda known: secret_hash in known and not known[secret_hash].fault(secret_hash, now))
        return (await self.recent()).get(secret_hash)

    async def issue(self, sent: Key, expected: Precondition) -> tuple[Key, str | None]:
        """The key as stored and, if this call made it, its secret."""
        secret, by = self._new_secret(), self._runtime.author(current_actor())

        def rule(found: Key | None, now: int) -> Key:
            key = found or replace(sent, hash=hash_of(secret), created=now, created_by=by)
            return replace(key, scopes=sent.scopes, enabled=sent.enabled, until=sent.until)

        key, made = await self.put(sent.name, rule, expected)
        return key, secret if made else None

    async def rotate(self, name: str, overlap: int) -> tuple[Key, str]:
        secret = self._new_secret()

        def rule(key: Key, now: int) -> Key:
            return replace(key, hash=hash_of(secret), old_hash=key.hash if overlap else None, old_until=now + overlap)

        with doing("rotate"):
            return await self.change(name, rule), secret

    def note_use(self, key: Key) -> None:
        hour = self._runtime.clock() // HOUR * HOUR
        if (key.last_used or 0) < hour and key.name not in self._noting:
            self._noting.add(key.name)
            self._runtime.tasks.spawn(self._store_use(key, hour))

    async def _store_use(self, used: Key, hour: int) -> None:
        def rule(key: Key | None, _: int) -> Key | None:
            is_due = key and key.created == used.created and (key.last_used or 0) < hour
            return replace(key, last_used=hour) if key and is_due else key

        try:
            await self.ledger.change(used.name, rule)
        finally:
            self._noting.remove(used.name)

    def _new_secret(self) -> str:
        return f"ask_{self._runtime.namespace}_{self._runtime.token(24)}"
