"""Writes an export."""

import os
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from msgspec import Raw

from activity_service.errors import SetupError
from activity_service.jsontext import encode
from activity_service.service import Service
from activity_service.transfer.envelope import END, FORMAT, End, Envelope, Header
from activity_service.transfer.formats import version_for
from activity_service.transfer.sections import SECTIONS


async def export_to(file: Path, service: Service, advance: Callable[[], None]) -> Counter[str]:
    """The file appears only once it is whole, and only its owner can read it."""
    try:
        with tempfile.TemporaryDirectory(prefix=".export-", dir=file.parent) as folder:
            draft = Path(folder) / file.name
            draft.touch(0o600)
            await service.reader.catch_up()  # The journal is not exported, so what it still owes is done first.
            with draft.open("wb") as lines:
                counts = await _write(lines, service, advance)
                lines.flush()
                os.fsync(lines.fileno())
            draft.replace(file)
    except OSError as error:
        raise SetupError(f"Can't write {file}: {error.strerror}.") from error
    return counts


async def _write(lines: BinaryIO, service: Service, advance: Callable[[], None]) -> Counter[str]:
    """The version is known only at the end. It is one digit, so the header can be written over."""
    counts, version = Counter[str](), 1
    lines.write(encode(Header(FORMAT, version)) + b"\n")
    for kind, section in SECTIONS.items():
        async for item in section.items(service):
            text = encode(item)
            lines.write(encode(Envelope(kind, Raw(text))) + b"\n")
            version = max(version, version_for(kind, text))
            counts[kind] += 1
            advance()
    lines.write(encode({"kind": END, "item": End(counts.total())}) + b"\n")
    lines.seek(0)
    lines.write(encode(Header(FORMAT, version)))
    return counts
