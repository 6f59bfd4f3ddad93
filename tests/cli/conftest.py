import asyncio

import pytest
from click.testing import CliRunner

from activity_service import logs
from activity_service.cli import main
from activity_service.store.opening import open_store
from activity_service.tables import TABLES
from tests.client.proxy import cable, proxy

__all__ = ["cable", "proxy"]


@pytest.fixture
def cli(monkeypatch):
    """`await cli(*arguments)` runs a command in a thread, and so without the cost of a new process."""
    monkeypatch.setattr(logs, "configure", lambda _: None)

    def invoke(*arguments, **options):
        return asyncio.to_thread(CliRunner().invoke, main, list(map(str, arguments)), catch_exceptions=False, **options)

    return invoke


@pytest.fixture
async def other(tmp_path):
    """A second store, split more ways than the tests' own."""
    url = f"sqlite:///{tmp_path / 'other.db'}"
    store = await open_store(url, TABLES, shards=61)
    yield url, store
    await store.close()
