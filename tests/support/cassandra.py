"""One Cassandra for a whole run, started when the first test asks for it.

The first process starts and stops it. xdist's workers ask that process, over loopback.
"""

import json
import socket
import socketserver
import threading
from contextlib import ExitStack

import pytest

from tests.support.nodes import Found, find_cassandra


class Provider:
    def __init__(self):
        self.found = None
        self._cleanup = ExitStack()
        self._server = None

    def find(self):
        self.found = self.found or find_cassandra(self._cleanup)
        return self.found

    def address(self):
        """It answers one worker at a time, so the others wait while Cassandra starts."""
        if self._server is None:
            self._server = socketserver.TCPServer(("127.0.0.1", 0), self._answer)
            threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self._server.server_address

    def close(self):
        """Waits for a start that is under way, so that an interrupted run leaves no node behind."""
        if self._server:
            self._server.shutdown()
            self._server.server_close()
        self._cleanup.close()

    def _answer(self, connection, *_):
        connection.sendall(json.dumps(self.find()).encode())


def ask(address):
    with socket.create_connection(address) as link, link.makefile() as answer:
        return Found(*json.load(answer))


PROVIDER = pytest.StashKey[Provider]()


def pytest_configure(config):
    config.stash[PROVIDER] = provider = Provider()
    config.add_cleanup(provider.close)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["cassandra"] = node.config.stash[PROVIDER].address()


def pytest_terminal_summary(terminalreporter, config):
    if (found := config.stash[PROVIDER].found) is None:
        return
    if found.contact:
        terminalreporter.write_line(f"Cassandra was at {found.contact}, from {found.origin}.")
    else:
        terminalreporter.write_sep("!", "NO CASSANDRA: THE TESTS RAN ON SQLITE ALONE", red=True, bold=True)
        terminalreporter.write_line(found.origin)


@pytest.fixture(scope="session")
def cassandra_contact(pytestconfig):
    """HOST[,HOST]:PORT."""
    if hasattr(pytestconfig, "workerinput"):
        found = ask(pytestconfig.workerinput["cassandra"])
    else:
        found = pytestconfig.stash[PROVIDER].find()
    return found.contact or pytest.skip("there is no Cassandra")
