"""Real programs from conda-forge and npm. Each is installed once, in the user's cache folder."""

import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest


def from_conda_forge(package):
    """The folder with the programs of a package, such as `helm=3.19.0`."""
    options = "create", "--yes", "--quiet", "--override-channels", "--channel", "conda-forge"
    return _installed(package, "micromamba", *options) / "bin"


def from_npm(package):
    """The `node_modules` with a package, such as `typescript@5.9.3`."""
    return _installed(package, "npm", "install", "--ignore-scripts", "--no-audit", "--no-fund") / "node_modules"


def _installed(package, installer, *options):
    """A conda package can't be moved once it is installed, so a link to its folder marks it as complete."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "activity-service"
    link = cache / package
    if link.exists():
        return link
    program = shutil.which(installer) or pytest.skip(f"{package} comes by {installer}, which is not installed")
    cache.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{installer}-", dir=cache))
    try:
        command = [program, *options, "--prefix", folder / "files", package]
        done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", timeout=200)
        if done.returncode:
            pytest.skip(f"{installer} could not install {package}: {(done.stdout + done.stderr)[-1000:]}")
        with suppress(FileExistsError):  # Another run was first.
            link.symlink_to(folder / "files")
    finally:
        if link.resolve() != (folder / "files").resolve():
            shutil.rmtree(folder)
    return link
