"""The files under the embedded store."""

import sqlite3
from contextlib import suppress
from pathlib import Path

from activity_service.errors import Unavailable


def create_private(path: Path) -> None:
    """A new file is for its owner alone. SQLite gives the -wal and -shm files the same mode."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with suppress(FileExistsError):
        path.resolve().touch(0o600, exist_ok=False)


def has_wal_reset_bug(version: tuple[int, int, int] = sqlite3.sqlite_version_info) -> bool:
    """With it, a checkpoint that meets another process's commit can, rarely, corrupt the file."""
    return version < {(3, 44): (3, 44, 6), (3, 50): (3, 50, 7)}.get(version[:2], (3, 51, 3))


class OpenFiles:
    """SQLite goes on using a file that was deleted or replaced, and all that it commits there is lost."""

    def __init__(self, path: Path) -> None:
        path = path.resolve()
        self._identities = {file: _identity(file) for file in (path, path.with_name(f"{path.name}-wal"))}

    def check(self) -> None:
        if any(_identity(file) != identity for file, identity in self._identities.items()):
            raise Unavailable("The embedded store's file was deleted or replaced. Restart the service.")


def _identity(file: Path) -> tuple[int, int] | None:
    try:
        status = file.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
