"""What the commands that serve make of their environment."""

import pytest
from structlog.testing import capture_logs

from tests.web.marks import on_one_store

LINK = "tcp://127.0.0.1:1"


@pytest.fixture
def bound(monkeypatch):
    """The ports that commands would have served on."""
    ports = []
    monkeypatch.setattr("activity_service.server.bind", lambda host, port: ports.append(port))
    monkeypatch.setattr("activity_service.server.run", lambda serving: serving.close())
    return ports


@pytest.mark.parametrize(
    ("command", "variable", "default"), [("serve", "ACTIVITY_PORT", [8081]), ("follow", "ACTIVITY_FOLLOW_PORT", [])]
)
async def test_kubernetes_link_is_no_port(cli, bound, monkeypatch, command, variable, default):
    monkeypatch.setenv(variable, LINK)
    with capture_logs() as logged:
        assert (await cli(command)).exit_code == 0
    assert [(line["log_level"], line["event"].split()[0]) for line in logged] == [("warning", variable)]
    monkeypatch.setenv(variable, "9000")
    assert (await cli(command)).exit_code == 0
    assert bound == [*default, 9000]
    assert (await cli(command, "--port", LINK)).exit_code == 2


@on_one_store
async def test_short_secrets_are_warned_of_and_not_shown(spawn):
    keys = f"read:{'r' * 16},write:tulip"
    api = await spawn(env={"ACTIVITY_API_KEYS": keys, "ACTIVITY_TOKEN_SECRET": "rose" * 7})
    assert await api.stop() == 0
    key, secret = (line for line in api.log.splitlines() if "short enough to guess" in line)
    assert "write key at position 2" in key
    assert "ACTIVITY_TOKEN_SECRET" in secret
    assert "tulip" not in api.log and "rose" not in api.log
