"""Requests as CSV. A spreadsheet takes no cell of it for a formula."""

import csv
import io
import unicodedata
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import partial

from activity_service.cli.display import entity_of, plain
from activity_service.client import Request

_SIGNS = tuple("=+-@\N{MINUS SIGN}")


def _seconds(start: datetime | None, end: datetime | None) -> str | None:
    return f"{max(0, (end - start).total_seconds()):.3f}" if start and end else None


def _count(name: str, request: Request) -> int | None:
    return getattr(request.group.members, name) if request.group else None


def _field(name: str, request: Request) -> object:
    return request.document.get(name)


_COLUMNS: dict[str, Callable[[Request], object]] = {
    "uuid": lambda each: each.uuid,
    "status": lambda each: each.status,
    "entity": entity_of,
    **{name: partial(_field, name) for name in ("outcome", "created", "started", "finished")},
    "wait_seconds": lambda each: _seconds(each.created, each.started),
    "run_seconds": lambda each: _seconds(each.started, each.finished),
    "total_seconds": lambda each: _seconds(each.created, each.finished),
    **{name: partial(_field, name) for name in ("queue", "attempt", "parent", "display_message")},
    "error_code": lambda each: (each.error or {}).get("code"),
    "error_message": lambda each: (each.error or {}).get("message"),
    **{f"members_{name}": partial(_count, name) for name in ("total", "succeeded", "failed", "canceled")},
}


def csv_of(requests: Iterable[Request]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_COLUMNS)
    writer.writerows([_cell(column(request)) for column in _COLUMNS.values()] for request in requests)
    return text.getvalue()


def _cell(value: object) -> str:
    """Where lists are written with semicolons, a spreadsheet begins a cell after each, even within quotes."""
    return ";".join(f"'{part}" if _is_formula(part) else part for part in plain(value).plain.split(";"))


def _is_formula(text: str) -> bool:
    """An import may drop spaces, quotes and what is invisible, and read a full-width sign as the plain one."""
    seen = (each for each in unicodedata.normalize("NFKC", text) if each.isprintable() and each not in ' "')
    return next(seen, "") in _SIGNS
