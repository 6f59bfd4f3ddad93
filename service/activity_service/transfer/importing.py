"""Checks an export, and reads it into a store."""

import asyncio
import json
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from activity_service.errors import Conflict, Problem, SetupError, quoted
from activity_service.service import Service
from activity_service.transfer.envelope import END, FORMAT, VERSION, End, Envelope, Header
from activity_service.transfer.rivals import Rivals
from activity_service.transfer.sections import SECTIONS

_AT_ONCE = 32
_read_envelope = msgspec.json.Decoder(Envelope).decode


class _Item(NamedTuple):
    line: int
    kind: str
    content: Any


class Checked(NamedTuple):
    file: Path
    items: int
    rivals: Rivals


def check(file: Path) -> Checked:
    count, rivals = 0, Rivals()
    for item in _items(file):
        rivals.note(item.content)
        count += 1
    return Checked(file, count, rivals)


async def import_from(checked: Checked, service: Service, advance: Callable[[], None]) -> Counter[str]:
    """An item whose entity or email is taken is tried again last, for a later line may be what frees it."""
    file, _, rivals = checked
    counts, blocked = Counter[str](), list[_Item]()

    async def restore(item: _Item) -> None:
        await SECTIONS[item.kind].restore(service, rivals.settled(item.content))
        counts[item.kind] += 1
        advance()

    async def lane(items: Iterator[_Item]) -> None:
        for item in items:
            try:
                await restore(item)
            except Conflict:
                blocked.append(item)

    shared = _items(file)
    await asyncio.gather(*(lane(shared) for _ in range(_AT_ONCE)))
    faults = []
    for item in sorted(blocked):
        try:
            await restore(item)
        except Conflict as conflict:
            faults.append(f"{file}, line {item.line}: {conflict}.")
    for section in SECTIONS.values():
        await section.finish(service)
    if faults:
        raise SetupError("\n".join([*faults[:20], "The rest was imported. Free what is taken, and import again."]))
    return counts


def _items(file: Path) -> Iterator[_Item]:
    lines = ((number, text) for number, text in _lines(file) if text.strip())
    number, text = next(lines, (1, ""))
    with _blaming(file, number):
        _check_header(text)
    for count, (number, text) in enumerate(lines):
        with _blaming(file, number):
            line = _read_envelope(text)
            if line.kind == END:
                promised = msgspec.json.decode(line.item, type=End).items
                if promised != count or next(lines, None):
                    raise ValueError(f"the export should end here, after {promised:,} items, and {count:,} came before")
                return
            if line.kind not in SECTIONS:
                raise ValueError(f"{quoted(line.kind)} is not a kind of item")
            item = _Item(number, line.kind, SECTIONS[line.kind].read(line.item))
        yield item
    with _blaming(file, number):
        raise ValueError("the export has no end after this line, so it was cut short")


def _lines(file: Path) -> Iterator[tuple[int, str]]:
    """As an editor or a shell may have saved it again. Bytes that don't decode are left to fail with their line."""
    try:
        with file.open("rb") as start:
            encoding = json.detect_encoding(start.read(4))
        with file.open(encoding=encoding, errors="surrogateescape", newline="\n") as lines:
            yield from enumerate(lines, 1)
    except (OSError, UnicodeError) as error:
        raise SetupError(f"Can't read {file}: {error}.") from error


def _check_header(text: str) -> None:
    try:
        header = msgspec.json.decode(text, type=Header)
    except ValueError:
        header = None
    if header is None or header.format != FORMAT:
        raise ValueError("this is not the start of a file that `activity-service export` wrote")
    if header.version > VERSION:
        raise ValueError(f"a later release wrote it, in format {header.version}; import it with that release")


@contextmanager
def _blaming(file: Path, number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, RecursionError, Problem) as fault:
        cause = "it is not valid UTF-8" if isinstance(fault, UnicodeError) else str(fault).rstrip(".")
        raise SetupError(f"{file}, line {number}: {cause}. Nothing was imported.") from None
