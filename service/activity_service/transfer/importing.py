"""Checks an export, and reads it into a store."""

import asyncio
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from activity_service.access.namespaces import Namespace
from activity_service.errors import Conflict, Problem, SetupError, quoted
from activity_service.names import require_namespace
from activity_service.service import Service
from activity_service.store.namespaced import DEFAULT, unqualified
from activity_service.transfer import namespaces
from activity_service.transfer.envelope import (
    END,
    FORMAT,
    STORE_FORMATS,
    VERSION,
    WITH_NAMESPACES,
    End,
    Envelope,
    Header,
)
from activity_service.transfer.formats import is_new
from activity_service.transfer.rivals import Rivals
from activity_service.transfer.sections import SECTIONS, ShardCounts

_AT_ONCE = 32
_read_envelope = msgspec.json.Decoder(Envelope).decode


class _Item(NamedTuple):
    line: int
    kind: str
    namespace: str
    content: Any


class Checked(NamedTuple):
    file: Path
    into: str | None
    """The namespace for all of it. Without one, each item goes back into its own."""
    version: int
    items: int
    records: dict[str, Namespace | None]
    """Of each namespace that it goes into."""
    rivals: dict[str, Rivals]


def check(file: Path, into: str | None = None) -> Checked:
    count, rivals = 0, defaultdict[str, Rivals](Rivals)
    records: dict[str, Namespace | None] = {}
    counted: dict[str, int] = {}
    for item in _items(file):
        if item.kind == namespaces.KIND:
            records[item.namespace] = item.content
        elif not SECTIONS[item.kind].is_common:
            records.setdefault(item.namespace, None)
            rivals[item.namespace].note(item.content)
        elif isinstance(item.content, ShardCounts):
            counted |= {unqualified(queue)[0]: item.line for queue in item.content.counts[1]}
        count += _is_data(item, into)
    for name in counted.keys() - records.keys() - {DEFAULT}:
        with _blaming(file, counted[name]):
            raise ValueError(f"it counts for the namespace {quoted(name)}, which the file doesn't have")
    if into and len(records) > 1:
        raise SetupError(
            f"{file} has {len(records):,} namespaces, and --namespace takes a file of one. "
            "Leave the flag out, or export one with --namespace. Nothing was imported."
        )
    targets = {into: next(iter(records.values()), None)} if into else records
    return Checked(file, into, _version_in(file, _lines(file)), count, targets, rivals)


async def import_from(checked: Checked, service: Service, advance: Callable[[], None]) -> Counter[str]:
    """An item whose entity or email is taken is tried again last, for a later line may be what frees it.

    The namespaces come first, because a running instance passes over the ticks of one that it doesn't know.
    """
    file, into = checked.file, checked.into
    others = {name: record for name, record in checked.records.items() if name != DEFAULT}
    await _require_upgrade(service, max(checked.version, WITH_NAMESPACES if others else 1))
    await namespaces.restore(service, others, update=into is None)
    counts, blocked = Counter(namespaces.KIND for record in others.values() if record), list[_Item]()

    async def restore(item: _Item) -> None:
        content = checked.rivals[item.namespace].settled(item.content)
        await SECTIONS[item.kind].restore(service.of(into or item.namespace), content)
        counts[item.kind] += 1
        advance()

    async def lane(items: Iterator[_Item]) -> None:
        for item in items:
            try:
                await restore(item)
            except Conflict:
                blocked.append(item)

    shared = (item for item in _items(file) if _is_data(item, into))
    await asyncio.gather(*(lane(shared) for _ in range(_AT_ONCE)))
    faults = []
    for item in sorted(blocked):
        try:
            await restore(item)
        except Conflict as conflict:
            faults.append(f"{file}, line {item.line}: {conflict}.")
    for section in SECTIONS.values():
        await section.finish(service, checked.records.keys())
    if faults:
        raise SetupError("\n".join([*faults[:20], "The rest was imported. Free what is taken, and import again."]))
    return counts


def _is_data(item: _Item, into: str | None) -> bool:
    """Whether a section restores it. What was about the whole of another store doesn't go into one namespace."""
    return item.kind != namespaces.KIND and not (into and SECTIONS[item.kind].is_common)


async def _require_upgrade(service: Service, version: int) -> None:
    try:
        await service.runtime.require_format(STORE_FORMATS.get(version, 0), "This import")
    except Conflict as refusal:
        raise SetupError(f"{refusal.detail.replace(': it ', ' ', 1)} Nothing was imported.") from None


def _items(file: Path) -> Iterator[_Item]:
    lines, number = _lines(file), 1
    version = _version_in(file, lines)
    for count, (number, text) in enumerate(lines):
        with _blaming(file, number):
            line = _read_envelope(text)
            if line.kind == END:
                promised = msgspec.json.decode(line.item, type=End).items
                if promised != count or next(lines, None):
                    raise ValueError(f"the export should end here, after {promised:,} items, and {count:,} came before")
                return
            item = _Item(number, line.kind, require_namespace(line.namespace), _content_of(line, version))
        yield item
    with _blaming(file, number):
        raise ValueError("the export has no end after this line, so it was cut short")


def _content_of(line: Envelope, version: int) -> Any:
    if line.kind not in (*SECTIONS, namespaces.KIND):
        raise ValueError(f"{quoted(line.kind)} is not a kind of item")
    if (version < WITH_NAMESPACES and line.namespace != DEFAULT) or (version < VERSION and is_new(line.kind)):
        raise ValueError(f"a file of format {version} can't hold it")
    if line.kind == namespaces.KIND:
        return namespaces.read(line.item, line.namespace)
    if SECTIONS[line.kind].is_common and line.namespace != DEFAULT:
        raise ValueError(f"a {line.kind} belongs to no namespace")
    return SECTIONS[line.kind].read(line.item)


def _lines(file: Path) -> Iterator[tuple[int, str]]:
    """As an editor or a shell may have saved it again. Bytes that don't decode are left to fail with their line."""
    try:
        with file.open("rb") as start:
            encoding = json.detect_encoding(start.read(4))
        with file.open(encoding=encoding, errors="surrogateescape", newline="\n") as lines:
            yield from ((number, text) for number, text in enumerate(lines, 1) if text.strip())
    except (OSError, UnicodeError) as error:
        raise SetupError(f"Can't read {file}: {error}.") from error


def _version_in(file: Path, lines: Iterator[tuple[int, str]]) -> int:
    """It takes the header from `lines`."""
    number, text = next(lines, (1, ""))
    try:
        header = msgspec.json.decode(text, type=Header)
    except (ValueError, RecursionError):
        header = None
    with _blaming(file, number):
        if header is None or header.format != FORMAT:
            raise ValueError("this is not the start of a file that `activity-service export` wrote")
        if header.version > VERSION:
            raise ValueError(f"a later release wrote it, in format {header.version}; import it with that release")
        return header.version


@contextmanager
def _blaming(file: Path, number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, RecursionError, Problem) as fault:
        cause = "it is not valid UTF-8" if isinstance(fault, UnicodeError) else str(fault).rstrip(".")
        raise SetupError(f"{file}, line {number}: {cause}. Nothing was imported.") from None
