"""Writes an export."""

import os
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from activity_service.errors import SetupError
from activity_service.jsontext import encode
from activity_service.service import Service
from activity_service.transfer.lines import END, FORMAT, VERSION, End, Header
from activity_service.transfer.sections import SECTIONS


async def export_to(file: Path, service: Service, advance: Callable[[], None]) -> Counter[str]:
    """The file appears only once it is whole, and only its owner can read it."""
    counts = Counter[str]()
    try:
        with tempfile.TemporaryDirectory(prefix=".export-", dir=file.parent) as folder:
            draft = Path(folder) / file.name
            draft.touch(0o600)
            await service.reader.catch_up()  # The journal is not exported, so what it still owes is done first.
            with draft.open("wb") as lines:
                lines.write(encode(Header(FORMAT, VERSION)) + b"\n")
                for kind, section in SECTIONS.items():
                    async for item in section.items(service):
                        lines.write(encode({"kind": kind, "item": item}) + b"\n")
                        counts[kind] += 1
                        advance()
                lines.write(encode({"kind": END, "item": End(counts.total())}) + b"\n")
                lines.flush()
                os.fsync(lines.fileno())
            draft.replace(file)
    except OSError as error:
        raise SetupError(f"Can't write {file}: {error.strerror}.") from error
    return counts
