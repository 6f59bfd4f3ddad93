"""The stored templates, and the order in which a type's are tried."""

from collections.abc import Sequence

from activity_service.errors import Invalid, NotFound, quoted
from activity_service.feeds.renderer import Renderer, TemplateFailed
from activity_service.feeds.tables import TEMPLATE
from activity_service.journal.log import Journal
from activity_service.ledger.named import Named
from activity_service.ledger.plain import Plain, PlainKind
from activity_service.ledger.preconditions import Precondition
from activity_service.runtime import Runtime

FORMATS = ("json", "atom", "html")
MAX_TEMPLATE_BYTES = 16 * 1024
_GENERIC = "generic"

Sources = dict[str, list[str]]
"""For each format, the templates to try."""


class Template(Plain, frozen=True, kw_only=True):
    type: str
    format: str
    template: str


class _Templates(PlainKind[Template]):
    name = "template"
    table = TEMPLATE
    item_type = Template
    is_audited = True

    def missing(self, subject: str) -> NotFound:
        return NotFound(f"There is no template of {quoted(subject.partition(':')[2])} in this format.")


def fallbacks(post_type: str) -> list[str]:
    """The most specific first: a.b.verb, a.b.generic, a.verb, a.generic, verb, generic."""
    *scope, verb = post_type.split(".")
    scopes = (scope[:length] for length in range(len(scope), -1, -1))
    return list(dict.fromkeys(".".join((*each, last)) for each in scopes for last in (verb, _GENERIC)))


def subject_of(post_type: str, summary_format: str) -> str:
    """The name under which a template is stored."""
    return f"{summary_format}:{post_type}"


def is_markup(summary_format: str) -> bool:
    return summary_format != "json"


class Templates(Named[Template]):
    def __init__(self, runtime: Runtime, journal: Journal, renderer: Renderer) -> None:
        super().__init__(runtime, journal, _Templates())
        self._renderer = renderer

    async def put(self, sent: Template, expected: Precondition) -> tuple[Template, bool]:
        """The template as stored, and whether this call made it."""
        try:
            await self._renderer.render(sent.template, is_markup(sent.format), None)
        except TemplateFailed as fault:
            raise Invalid(f"template: it is not usable Jinja ({str(fault).rstrip('.')}). Correct it.") from None
        before, after = await self.save(subject_of(sent.type, sent.format), lambda *_: sent, expected)
        return after, before is None

    async def sources(self, types: Sequence[str]) -> Sources:
        heads = await self.ledger.heads([subject_of(post_type, each) for each in FORMATS for post_type in types])
        found = [head.item for head in heads.values() if head.item]
        return {each: [item.template for item in found if item.format == each] for each in FORMATS}
