"""The list of namespaces. It is kept in `default`, which is not on it."""

from activity_service.access.cached import Cached, NamedRecord
from activity_service.access.tables import NAMESPACE
from activity_service.errors import NotFound, quoted
from activity_service.journal.log import Journal
from activity_service.ledger.kinds import Step
from activity_service.ledger.plain import PlainKind
from activity_service.runtime import Runtime
from activity_service.store.namespaced import DEFAULT


class Namespace(NamedRecord, frozen=True, kw_only=True):
    enabled: bool = True
    created: int | None = None


THE_DEFAULT = Namespace(name=DEFAULT, version=1)


class NoNamespace(NotFound):
    def __init__(self, name: str) -> None:
        super().__init__(f"There is no namespace {quoted(name)}. See GET /v1/namespaces.", code="no_namespace")


class _Namespaces(PlainKind[Namespace]):
    name = "namespace"
    table = NAMESPACE
    item_type = Namespace
    is_audited = True

    def missing(self, subject: str) -> NotFound:
        return NoNamespace(subject)

    def action(self, subject: str, step: Step[Namespace], verb: str | None) -> tuple[str, str] | None:
        if step.before and step.after and step.before.enabled != step.after.enabled:
            verb = "enable" if step.after.enabled else "disable"
        return super().action(subject, step, verb)

    def audited_in(self, namespace: str, subject: str) -> str:
        """Its own, since the admins of `default` are not to learn of other namespaces."""
        return subject


class Namespaces(Cached[Namespace]):
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        super().__init__(runtime, journal, _Namespaces())

    async def named(self, name: str) -> Namespace | None:
        return THE_DEFAULT if name == DEFAULT else await self.find(lambda known: known.get(name))

    async def is_enabled(self, name: str) -> bool:
        return (namespace := await self.named(name)) is not None and namespace.enabled

    async def admits(self, name: str) -> bool:
        """As `is_enabled`, but one that was enabled just now counts."""
        return name == DEFAULT or await self.find(lambda known: name in known and known[name].enabled)

    async def names(self) -> list[str]:
        return sorted([DEFAULT, *await self.recent()])
