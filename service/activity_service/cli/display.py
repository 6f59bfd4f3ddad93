"""Requests as people read them in a terminal. Users' text is never taken for markup, or for control codes."""

import json
import math
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from activity_service.client import Request

WIDE = 140
"""In fewer columns than this, each request of a list takes two lines."""

_COLOURS = {
    "waiting": "yellow",
    "blocked": "magenta",
    "running": "blue",
    "succeeded": "green",
    "failed": "red",
    "canceled": "dim",
}
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_REORDERING = re.compile(r"[\u2028-\u202e\u2066-\u2069]")
_LONGEST_CELL = 200
_BAR = 12
UNITS = (("d", 86400), ("h", 3600), ("m", 60))


def printable(text: object) -> str:
    return _REORDERING.sub(_escaped, _CONTROLS.sub(_escaped, str(text)))


def is_clean(text: str) -> bool:
    return not _CONTROLS.search(text)


def _escaped(match: re.Match[str]) -> str:
    return ascii(match[0])[1:-1]


def console() -> Console:
    """Into a pipe, lines are not wrapped."""
    return Console() if Console().is_terminal else Console(width=10_000)


def plain(value: Any) -> Text:
    shown = "" if value is None else value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    return Text(printable(shown))


def paragraph(text: str) -> Text:
    """Text of several lines, such as a traceback."""
    return Text("\n".join(printable(line.expandtabs().removesuffix("\r")) for line in text.rstrip().split("\n")))


def status(name: str) -> Text:
    return Text(printable(name), _COLOURS.get(name, ""))


def summary_of(error: dict[str, Any] | None) -> str:
    code, message = (str((error or {}).get(name) or "") for name in ("code", "message"))
    return f"{code}: {message}" if message and not message.startswith(code) else message or code


def entity_of(request: Request) -> str:
    """The values of `exclusive` or else of the first index, spelled as a query."""
    indices = request.data.get("indices")
    return values_of(request, str(request.exclusive or (indices[0] if indices and isinstance(indices, list) else "")))


def values_of(request: Request, paths: str) -> str:
    names = (path.strip() for path in paths.split(","))
    found = ((name, value_at(request.data, name.removeprefix("data."))) for name in names)
    return " ".join(f"{name}={plain(value)}" for name, value in found if value is not None)


def value_at(data: Any, path: str) -> Any:
    """`{"a.b": 1}` and `{"a": {"b": 1}}` have the same path."""
    if not isinstance(data, dict):
        return None
    inner = (value_at(value, path[len(name) + 1 :]) for name, value in data.items() if path.startswith(f"{name}."))
    return data.get(path, next((value for value in inner if value is not None), None))


def counts_of(request: Request) -> str:
    """Of a group's members."""
    if (group := request.group) is None:
        return ""
    members = group.members
    others = {"failed": members.failed, "canceled": members.canceled, "in flight": members.in_flight}
    notes = {"stopping": group.stopping, "held": group.max_running == 0, "not sealed": not group.sealed}
    return ", ".join(
        [
            f"{members.succeeded:,} of {members.total:,} succeeded",
            *(f"{count:,} {name}" for name, count in others.items() if count),
            *(note for note, holds in notes.items() if holds and request.in_flight),
        ]
    )


def to_the_second(moment: str | None) -> str:
    return f"{moment[:19]}Z" if moment else ""


def span(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return next((f"{seconds / size:.1f} {unit}" for unit, size in UNITS if seconds >= size), f"{seconds:.1f} s")


def table(
    headings: Sequence[str | Column], rows: Iterable[Sequence[RenderableType]], title: str | None = None
) -> Table:
    made = Table(*headings, title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        made.add_row(*row)
    return made


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    columns = [Column(name, overflow="fold") for name in headings]
    console().print(table(columns, ([*map(plain, row)] for row in rows)))


def progress_bar() -> Progress:
    """On standard error, and only at a terminal."""
    errors = Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=errors, disable=not errors.is_terminal, redirect_stdout=sys.stdout.isatty())


def listing(
    requests: Sequence[Request],
    width: int,
    *,
    bars: bool = False,
    caption: str = "",
    places: Mapping[str, object] | None = None,
) -> RenderableType:
    """A uuid is never cut short, so that another command can take it."""
    now = datetime.now(UTC)
    rows = [(_standing(request, now, bars), _about(request, (places or {}).get(request.uuid))) for request in requests]
    ending = [Text(caption, "dim")] if caption else []
    if width < WIDE:
        return Group(
            *(line for standing, about in rows for line in _two_lines(standing, about, width if bars else None)),
            *ending,
        )
    names = ("Queue", "Entity", "Line", "Message", "Members", "Error")
    used = [name for name in names if any(about[name] for _, about in rows)]
    first = ("UUID", "Status", "", "Done", "Age") if bars else ("UUID", "Status", "Done", "Age", "Took")
    fixed = (Column(name, no_wrap=True) for name in first)
    cells = ([*standing, *(about[name] for name in used)] for standing, about in rows)
    return Group(table([*fixed, *used], cells), *ending)


def _standing(request: Request, now: datetime, bars: bool) -> list[Text]:
    return [
        plain(request.uuid),
        status(request.status),
        *([_bar(request)] if bars else []),
        Text("" if request.progress is None else f"{request.progress:.0f}%"),
        Text(span(max(0, (now - request.created).total_seconds()))),
        *([] if bars else [Text(took(request))]),
    ]


def took(request: Request) -> str:
    """Nothing for work that still waits."""
    if request.in_flight and not request.started:
        return ""
    return span(request.duration.total_seconds()) + (" so far" if request.in_flight else "")


def _about(request: Request, place: object) -> dict[str, Text]:
    told = {"Queue": request.queue, "Entity": entity_of(request), "Message": request.display_message}
    told |= {"Line": str(place or ""), "Members": counts_of(request), "Error": _cause_of(request)}
    cells = {name: plain(value) for name, value in told.items()}
    for cell in cells.values():
        cell.truncate(_LONGEST_CELL, overflow="ellipsis")
        cell.no_wrap = True
    cells["Error"].stylize("red")
    return cells


def _cause_of(request: Request) -> str:
    """A narrow column shows only the start, so that is where the last attempt's own error goes."""
    error, last = request.error or {}, request.last_error or {}
    repeated = last.get("message") and last["message"] in (error.get("message") or "")
    if repeated and error.get("code") == "attempts_exhausted":
        return f"{summary_of(last)} (attempts_exhausted)"
    if request.group and error.get("code") in ("members_failed", "too_many_failures"):
        return str(error["code"])  # Its message repeats the counts.
    return summary_of(last if request.in_flight else error)


def _two_lines(standing: list[Text], about: dict[str, Text], cut_at: int | None) -> list[Text]:
    standing[1].align("left", len("succeeded"))
    if cut_at is None and standing[-1]:  # There are no headings to tell it from the age.
        standing[-1] = Text.assemble("took ", standing[-1])
    second = Text("  ").join(
        [Text(), *filter(None, (about[name] for name in ("Queue", "Entity", "Line", "Members", "Error", "Message")))]
    )
    if cut_at:
        second.truncate(cut_at, overflow="ellipsis")
    return [Text("  ").join(filter(None, standing)), *([second] if second else [])]


def _bar(request: Request) -> Text:
    done = round(_BAR * (100 if request.outcome == "succeeded" else request.progress or 0) / 100)
    members = request.group and request.group.members
    failed = min(done, math.ceil(_BAR * members.failed / members.total)) if members and members.failed else 0
    return Text.assemble(
        ("━" * (done - failed), _COLOURS[request.outcome or "running"]),
        ("━" * failed, _COLOURS["failed"]),
        ("─" * (_BAR - done), "dim"),
    )
