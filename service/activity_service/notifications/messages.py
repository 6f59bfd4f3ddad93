"""The text of a message for people."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from activity_service.notifications.deliveries import Delivery
from activity_service.tracking.index.definitions import is_reserved
from activity_service.tracking.record import Record

NAMED = 5
"""How many requests one message names."""

_CUTS = ((NAMED, 300), (NAMED, 100), (3, 100), (1, 100), (1, 40))
"""From a message's longest form to its shortest: how many requests it names, and the characters of each error."""

_LOOKALIKES = str.maketrans("<>[]@`*\\~|#", "\u2039\u203a()\uff20'\u2217\u29f5\u223c\u2223\uff03")
_MARKUP = re.compile(
    r"""
    (?<![A-Za-z0-9])_ | _(?![A-Za-z0-9])       # Emphasis, which never starts or ends inside a word.
    | ^[-+=]                                   # A list, a rule, or the line under a heading.
    | \$(?=.*\$)                               # A formula.
    | :(?=[a-z_+-][\w+-]*:) | (?<!\w):(?=\w+:) # An emoji.
    """,
    re.VERBOSE,
)
_NUMBERED = re.compile(r"^(\d+)([.)])(?= |$)")
_FULL_WIDTH = 0xFEE0  # From a character of ASCII to its wide form.
_LINK_COLON = re.compile(r":(?=/)|(?<=mailto):|(?<=\btel):", re.IGNORECASE)
_DOMAIN_DOT = re.compile(r"(?<=\w)[.\u3002\uff0e\uff61](?=[^\W\d]{2}|\d{1,3}\.\d)")
_ENTITY = re.compile(r"&(?=#?\w+;)")


class Message(NamedTuple):
    title: str
    body: str
    kind: str = "info"
    """Apprise's type, which sets a colour or an icon."""


def inert(text: str, most: int = 200) -> str:
    """One line that reads the same, and that no chat or mail program takes for markup, a link or a mention."""
    line = " ".join("".join(" " if unicodedata.category(each)[0] == "C" else each for each in text[:most]).split())
    line = _DOMAIN_DOT.sub("\u2024", _LINK_COLON.sub("\ua789", _ENTITY.sub("& ", line)))
    line = _MARKUP.sub(lambda found: _wide(found[0]), line.translate(_LOOKALIKES))
    return _NUMBERED.sub(lambda found: found[1] + _wide(found[2]), line) + "…" * (len(text) > most)


def _wide(character: str) -> str:
    return chr(ord(character) + _FULL_WIDTH)


def trial(webhook: str, base_url: str) -> list[Message]:
    full = Message("A test from Activity Service", f"The webhook {inert(webhook)} works.\n{base_url}/")
    return [full, Message("", f"A test: {base_url}/")]


def digest(counts: Mapping[str, int], named: Sequence[tuple[Delivery, str | None]], base_url: str) -> list[Message]:
    """Its forms, longest first, so that one fits each service. Each has the count and a link.

    `counts` are by the type of event. `named` are the first deliveries, each with its request's name.
    """
    kind = "failure" if "request.failed" in counts else "warning" if "request.canceled" in counts else "info"
    title = ", ".join(f"{n:,} request{'s' * (n > 1)} {each.removeprefix('request.')}" for each, n in counts.items())
    total, forms = sum(counts.values()), []
    link = _link(named[0][0], base_url) if total == 1 else f"{base_url}/#/{'failures' if kind == 'failure' else ''}"
    for count, length in _CUTS:
        parts = [_paragraph(delivery, name, length, base_url) for delivery, name in named[:count]]
        if rest := total - len(parts):
            parts.append(f"And {rest:,} more: {link}")
        forms.append(Message(parts[0].partition("\n")[0] if total == 1 else title, "\n\n".join(parts), kind))
    return [*forms, Message("", f"{title}: {link}", kind)]


def _paragraph(delivery: Delivery, name: str | None, length: int, base_url: str) -> str:
    assert delivery.request
    error = delivery.request.error or {}
    cause = ": ".join(filter(None, (error.get("code"), error.get("message"))))
    event = delivery.type.removeprefix("request.").capitalize()
    heading = f"{event}: {inert(name or delivery.request.uuid, min(length, 100))}"
    return "\n".join(filter(None, (heading, inert(cause, length), _link(delivery, base_url))))


def _link(delivery: Delivery, base_url: str) -> str:
    assert delivery.request
    return f"{base_url}/#/requests/{delivery.request.uuid}"


def name_of(record: Record) -> str | None:
    texts = {"queue": (record.queue,), **record.indexing.texts}
    named = [f"{name}={each[0]}" for name, each in texts.items() if each and each[0] and not is_reserved(name)]
    return " ".join(named[:4]) or record.display_message
