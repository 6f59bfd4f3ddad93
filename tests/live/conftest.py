import pytest

from tests.live.clients import Events, Socket


@pytest.fixture(params=[Events, Socket], ids=["events", "socket"])
def subscribe(request):
    return request.param.open
