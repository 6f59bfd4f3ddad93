"""Writes an export."""

import os
import tempfile
from collections import Counter
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import BinaryIO

from msgspec import Raw, Struct

from activity_service.errors import SetupError, quoted
from activity_service.jsontext import encode
from activity_service.service import Service
from activity_service.store.namespaced import DEFAULT, LISTED
from activity_service.transfer import namespaces
from activity_service.transfer.envelope import END, FORMAT, WITH_NAMESPACES, End, Envelope, Header
from activity_service.transfer.formats import version_for
from activity_service.transfer.sections import KINDS_WITHIN, SECTIONS, rows_of


async def export_to(
    file: Path, service: Service, advance: Callable[[], None], namespace: str | None = None
) -> Counter[str]:
    """The whole store, or one namespace. The file appears only once it is whole, and only its owner can read it."""
    if namespace and not await service.namespaces.named(namespace):
        raise SetupError(f"The store has no namespace {quoted(namespace)}. Check --namespace.")
    try:
        with tempfile.TemporaryDirectory(prefix=".export-", dir=file.parent) as folder:
            draft = Path(folder) / file.name
            draft.touch(0o600)
            await service.reader.catch_up()  # The journal is not exported, so what it still owes is done first.
            with draft.open("wb") as lines:
                counts = await _write(lines, _items(service, {namespace} if namespace else None), advance)
                lines.flush()
                os.fsync(lines.fileno())
            draft.replace(file)
    except OSError as error:
        raise SetupError(f"Can't write {file}: {error.strerror}.") from error
    return counts


async def _items(service: Service, only: set[str] | None) -> AsyncIterator[tuple[str, str, Struct]]:
    """Each with its kind and its namespace. The namespaces come last, so one that is made meanwhile is among them."""
    for kind, section in SECTIONS.items():
        if not (only and section.is_common):
            async for namespace, item in section.items(service, only):
                yield KINDS_WITHIN.get(type(item), kind), namespace, item
    kinds = {table.name: kind for kind, section in SECTIONS.items() for table in section.tables(service)}
    async for namespace, row in rows_of(service, LISTED, only):
        if row["kind"] in kinds and (item := SECTIONS[kinds[row["kind"]]].item_of(service.of(namespace), row)):
            yield kinds[row["kind"]], namespace, item
    for record in await service.namespaces.all():
        if only is None or record.name in only:
            yield namespaces.KIND, record.name, record


async def _write(
    lines: BinaryIO, items: AsyncIterator[tuple[str, str, Struct]], advance: Callable[[], None]
) -> Counter[str]:
    """The version is known only at the end. It is one digit, so the header can be written over."""
    counts, version = Counter[str](), 1
    lines.write(encode(Header(FORMAT, version)) + b"\n")
    async for kind, namespace, item in items:
        text = encode(item)
        lines.write(encode(Envelope(kind=kind, namespace=namespace, item=Raw(text))) + b"\n")
        version = max(version, version_for(kind, text), 1 if namespace == DEFAULT else WITH_NAMESPACES)
        counts[kind] += 1
        advance()
    lines.write(encode({"kind": END, "item": End(counts.total())}) + b"\n")
    lines.seek(0)
    lines.write(encode(Header(FORMAT, version)))
    return counts
