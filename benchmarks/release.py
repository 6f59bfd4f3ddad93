"""The releases, from the repository's history. The tests use them too."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMITS = {"1.0": "91e08d6c72cd77777ebc964cded1f690565b8db4", "1.1": "e3d67541e161a10972b3f4d4392451811a65533f"}
FIRST = "1.0"


def released_files(version: str, *paths: str) -> tarfile.TarFile:
    """An archive of these paths, or of everything, as they were released."""
    git = ["git", "-C", Path(__file__).parents[1]]
    done = subprocess.run([*git, "archive", COMMITS[version], *paths], capture_output=True)
    assert done.returncode == 0, f"The clone lacks the release. Run `git fetch --unshallow`.\n{done.stderr.decode()}"
    return tarfile.open(fileobj=io.BytesIO(done.stdout))


def install(folder: Path, version: str = FIRST) -> None:
    """Into a new folder, to be put on PYTHONPATH."""
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch, released_files(version) as archive:
        source, target = Path(scratch, "source"), Path(scratch, "target")
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(source)
        pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--disable-pip-version-check"]
        done = subprocess.run([*pip, "--target", target, source], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        target.rename(folder)
