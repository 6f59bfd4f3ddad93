import pytest

from activity_service.client import AsyncClient


@pytest.fixture
async def client(api):
    async with AsyncClient(api.url) as opened:
        yield opened
