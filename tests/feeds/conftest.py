import pytest

from tests.feeds.calls import BRISK


@pytest.fixture
async def api(serve):
    return await serve(**BRISK)
