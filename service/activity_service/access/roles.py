"""What those who come with a token from the company's sign-in may do in a namespace."""

from collections.abc import Mapping

from activity_service.access.cached import Cached, NamedRecord
from activity_service.access.tables import ROLE
from activity_service.journal.log import Journal
from activity_service.jsontext import JsonObject
from activity_service.ledger.plain import PlainKind
from activity_service.runtime import Runtime
from activity_service.tracking.index.key_text import flatten, spell
from activity_service.web.access import including


class Role(NamedRecord, frozen=True, kw_only=True):
    claim: str
    value: str
    scopes: tuple[str, ...]


class _Roles(PlainKind[Role]):
    name = "role"
    table = ROLE
    item_type = Role
    is_audited = True


class Roles(Cached[Role]):
    def __init__(self, runtime: Runtime, journal: Journal) -> None:
        super().__init__(runtime, journal, _Roles())


def scopes_of(claims: JsonObject, roles: Mapping[str, Role]) -> frozenset[str]:
    """A claim is a path, as in an index, and may hold a list. Anyone can claim an email that is not verified."""
    trusted = {name: value for name, value in claims.items() if name != "email" or email_in(claims)}
    found = flatten(trusted, {role.claim for role in roles.values()})
    texts = {claim: {spell(each) for each in values if not isinstance(each, dict)} for claim, values in found.items()}
    return including(scope for role in roles.values() if role.value in texts[role.claim] for scope in role.scopes)


def email_in(claims: JsonObject) -> str | None:
    email = claims.get("email")
    return email if isinstance(email, str) and claims.get("email_verified") not in (False, "false") else None
