"""The types that the real openapi-typescript makes of the OpenAPI document fit ordinary calls."""

import asyncio
import json
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from tests.web.marks import on_one_store

pytestmark = pytest.mark.slow

PACKAGES = ("openapi-typescript@7.13.0", "openapi-fetch@0.17.0", "typescript@5.9.3")


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="session")
def node_modules(pytestconfig):
    """Installed once, in pytest's cache folder."""
    if not (npm := shutil.which("npm")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("It needs Node.js and npm.")
    cache = pytestconfig.cache.mkdir("npm")
    installed = cache / "+".join(PACKAGES)
    if not installed.exists():
        with tempfile.TemporaryDirectory(dir=cache) as folder:
            run(folder, npm, "install", "--prefix", folder, "--ignore-scripts", "--no-audit", "--no-fund", *PACKAGES)
            with suppress(OSError):  # Another run was first.
                Path(folder, "node_modules").rename(installed)
    return installed


@on_one_store
async def test_ordinary_calls_compile_strictly_and_get_what_their_types_say(api, node_modules, tmp_path):
    shutil.copytree(node_modules, tmp_path / "node_modules", symlinks=True)
    shutil.copy(Path(__file__).with_name("calls.ts"), tmp_path)
    (tmp_path / "package.json").write_text('{"type": "module"}')
    (tmp_path / "openapi.json").write_bytes((await api.get("/openapi.json")).body)
    for command in (
        ("node_modules/openapi-typescript/bin/cli.js", "openapi.json", "--output", "api.ts"),
        ("node_modules/typescript/bin/tsc", "--strict", "--target", "es2022", "--module", "nodenext", "calls.ts"),
        ("calls.js", api.url),
    ):
        printed = await asyncio.to_thread(run, tmp_path, "node", *command)
    assert json.loads(printed) == {
        "made": ["waiting", None, "db1", True, True],
        "claimed": [1, "s3", "string", "busy"],
        "found": [["succeeded"], None],
        "others": [[201, "invalid"], "nightly"],
        "types": ["number", "string"],
    }
