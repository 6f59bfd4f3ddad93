"""Makes one change, such as a cancel, to the requests that are named or to all that a query finds."""

import asyncio
import json
import signal
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import click

from activity_service.cli import display
from activity_service.cli.calling import exit_code_of, explained, query_in, warn_about
from activity_service.client import ActivityError, AlreadyComplete, AsyncClient, Conflict, NotFound, Request

_AT_ONCE = 8

yes = click.option("--yes", "-y", is_flag=True, help="Don't ask before changing what a query finds.")


class Result(NamedTuple):
    request: Request
    is_new: bool
    """False if it had been done before, so that this command changed nothing."""
    line: str


@dataclass(frozen=True)
class Change:
    verb: str
    past: str
    applies_to: Callable[[Request], bool]
    make: Callable[[str], Awaitable[Result]]


async def apply_change(
    service: AsyncClient,
    change: Change,
    subjects: Sequence[str],
    defaults: dict[str, list[str]],
    yes: bool,
    as_json: bool,
) -> int | None:
    if not subjects or any("=" in each for each in subjects):
        uuids = await _find(service, change, defaults | query_in(subjects))
        if uuids and not yes:
            confirm(f"{change.verb} {_count(len(uuids))}?")
    elif len(subjects) == 1:
        result = await change.make(subjects[0])
        click.echo(json.dumps(result.request.document) if as_json else display.printable(result.line))
        return None
    else:
        uuids = list(dict.fromkeys(subjects))
    return await _Batch(change, as_json).run(uuids)


async def _find(service: AsyncClient, change: Change, query: dict[str, list[str]]) -> list[str]:
    """All are found before any is changed, so that no more are touched than were counted."""
    if paging := sorted(query.keys() & {"limit", "cursor"}):
        raise click.UsageError(f"{paging[0]} doesn't narrow a query. For a data property, write data.{paging[0]}.")
    matches = {each.uuid: (change.applies_to(each), each.parent) async for each in service.find(query)}
    # A member that was retried beside its group would run outside the new group, and so past its limits.
    changed = {uuid for uuid, (applies, _) in matches.items() if applies}
    found = [uuid for uuid, (_, parent) in matches.items() if parent not in changed]
    uuids = [uuid for uuid in found if uuid in changed][::-1]  # So retries keep their originals' order.
    await warn_about(service, query)
    others = f", and {len(found) - len(uuids):,} that can't be {change.past.lower()}" if len(found) > len(uuids) else ""
    click.echo(f"Found {_count(len(uuids))} to {change.verb.lower()}{others}.", err=True)
    return uuids


def confirm(question: str) -> None:
    try:
        with _interruptible():
            agreed = click.confirm(question, err=True)
    except click.Abort:
        agreed = False
    if not agreed:
        raise click.ClickException("Nothing was changed. Answer y, or pass --yes.")


@contextmanager
def _interruptible() -> Iterator[None]:
    """asyncio puts off Ctrl-C until the next await, and a prompt has none."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


class _Batch:
    """A request that is refused doesn't hold up the rest. A wrong key or an outage ends the batch."""

    def __init__(self, change: Change, as_json: bool) -> None:
        self._change, self._as_json = change, as_json
        self._documents: list[dict[str, Any]] = []
        self._done = self._done_before = 0
        self._code: int | None = None

    async def run(self, uuids: list[str]) -> int | None:
        try:
            with display.progress_bar() as bar:
                task = bar.add_task(self._change.past, total=len(uuids))
                for at in range(0, len(uuids), _AT_ONCE):
                    await self._step(uuids[at : at + _AT_ONCE])
                    bar.update(task, completed=min(at + _AT_ONCE, len(uuids)))
        finally:
            if self._as_json:
                click.echo(json.dumps(self._documents))
            if uuids:
                before = f" {self._done_before:,} had been {self._change.past.lower()} before." * bool(
                    self._done_before
                )
                click.echo(f"{self._change.past} {self._done:,} of {len(uuids):,}.{before}", err=True)
        return self._code

    async def _step(self, uuids: list[str]) -> None:
        results = await asyncio.gather(*map(self._change.make, uuids), return_exceptions=True)
        fatal = None
        for uuid, result in zip(uuids, results, strict=True):
            if isinstance(result, Result):
                self._note(result)
            elif isinstance(result, Conflict | NotFound):
                self._note_refusal(uuid, result)
            else:
                fatal = result
        if fatal:
            raise fatal

    def _note(self, result: Result) -> None:
        self._done += result.is_new
        self._done_before += not result.is_new
        if self._as_json:
            self._documents.append(result.request.document)
        else:
            print(display.printable(result.line))  # Unlike click.echo, it goes above a progress bar.

    def _note_refusal(self, uuid: str, refusal: ActivityError) -> None:
        print(f"{display.printable(uuid)}: {explained(refusal)}", file=sys.stderr)
        if not isinstance(refusal, AlreadyComplete):  # One that has ended meanwhile needs no cancel.
            self._code = exit_code_of(refusal)


def _count(number: int) -> str:
    return f"{number:,} request{'' if number == 1 else 's'}"
