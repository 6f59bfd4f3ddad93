"""A company's sign-in, made of real programs on loopback: oidc-provider, and oauth2-proxy."""

import asyncio
import json
import shutil
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

from tests.support.programs import from_conda_forge, from_npm


def oauth2_proxy():
    return from_conda_forge("oauth2-proxy=7.15.1") / "oauth2-proxy"


@asynccontextmanager
async def provider(client, groups):
    """Gives the issuer's URL. `client` is its registration, and `groups` has those of each person."""
    node = shutil.which("node") or pytest.skip("Node.js is not installed")
    modules = await asyncio.to_thread(from_npm, "oidc-provider@8.8.1")  # Version 9 needs a newer Node.js than Debian's.
    settings = json.dumps({"modules": str(modules), "client": client, "groups": groups})
    script = Path(__file__).with_name("provider.mjs")
    process = await asyncio.create_subprocess_exec(node, script, settings, stdout=asyncio.subprocess.PIPE)
    try:
        async for line in process.stdout:
            if line.startswith(b"http://"):
                break
        else:
            pytest.fail("The provider did not start.")
        yield line.decode().strip()
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.communicate()
