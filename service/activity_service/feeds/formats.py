"""A page of a feed, as Atom and as HTML."""

import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape, unescape
from xml.etree.ElementTree import Element, SubElement, tostring

from activity_service.feeds.entries import FeedEntry
from activity_service.times import format_time

MEDIA_TYPES = {"json": "application/json", "atom": "application/atom+xml", "html": "text/html"}
HTML_POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"

_FEEDS = uuid.UUID("c3f4b7d0-1e52-4a86-9d3b-70a8e6215c49")
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_STYLE = (
    ":root{color-scheme:light dark}body{font:1rem/1.5 system-ui,sans-serif;max-width:44rem;margin:2rem auto;"
    "padding:0 1rem}ol{padding:0}li{list-style:none;margin:1rem 0;overflow-wrap:anywhere}time{display:block;opacity:.7}"
)


@dataclass(frozen=True)
class FeedPage:
    feed: str
    entries: Sequence[FeedEntry]
    links: dict[str, str]
    """URLs by their relation: `self`, `first` and perhaps `next`."""

    @property
    def title(self) -> str:
        return "Activity for " + self.feed.replace(":", " ", 1)


def choose_format(accept: str) -> str:
    """The one that the header likes best. It is JSON unless another is named."""
    likings = {"json": 0.001}
    for choice in accept.lower().split(","):
        media_type, *options = (part.strip() for part in choice.split(";"))
        weight = next((match[1] for option in options if (match := re.fullmatch(r"q=(\d(?:\.\d{1,3})?)", option))), 1)
        likings |= {name: float(weight) for name, known in MEDIA_TYPES.items() if known == media_type}
    return max(likings, key=likings.__getitem__)


def as_atom(page: FeedPage) -> bytes:
    feed = Element("feed", xmlns="http://www.w3.org/2005/Atom")
    _add(feed, "id", uuid.uuid5(_FEEDS, page.feed).urn)
    _add(feed, "title", page.title)
    _add(feed, "updated", format_time(page.entries[0].posted if page.entries else 0))
    for relation, url in page.links.items():
        SubElement(feed, "link", rel=relation, href=url)
    for each in page.entries:
        entry, summary = SubElement(feed, "entry"), each.summaries["atom"]
        _add(entry, "id", uuid.UUID(each.post).urn)
        _add(entry, "title", unescape(re.sub(r"<[^<>]*>", "", summary)), type="text")
        _add(entry, "published", format_time(each.posted))
        _add(entry, "updated", format_time(each.posted))
        _add(SubElement(entry, "author"), "name", each.user)
        SubElement(entry, "category", term=each.type)
        _add(entry, "summary", summary, type="html")
        _add(entry, "content", summary, type="html")  # An entry without a link must have it.
    document: bytes = tostring(feed, "utf-8", xml_declaration=True)
    return document


def _add(parent: Element, tag: str, text: str, **attributes: str) -> None:
    SubElement(parent, tag, attributes).text = _NOT_XML.sub("\ufffd", text)


def as_html(page: FeedPage) -> bytes:
    """A summary is markup already, in which the renderer has escaped the users' text."""
    times = (format_time(entry.posted) for entry in page.entries)
    items = "".join(
        f'<li>{entry.summaries["html"]}<time datetime="{time[:23]}Z">{time[:10]} {time[11:16]} UTC</time></li>\n'
        for entry, time in zip(page.entries, times, strict=True)
    )
    older = f'<a rel="next" href="{escape(page.links["next"])}">Older</a>\n' if "next" in page.links else ""
    return (
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">\n'
        f"<title>{escape(page.title)}</title><style>{_STYLE}</style>\n<h1>{escape(page.title)}</h1>\n"
        + (f"<ol>\n{items}</ol>\n{older}" if items else "<p>Nothing yet.</p>\n")
    ).encode()
