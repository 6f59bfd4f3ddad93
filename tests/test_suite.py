"""How the tests are chosen, and get their Cassandra."""

from concurrent.futures import ThreadPoolExecutor

from tests.support import cassandra
from tests.support.machine import CHECKOUT
from tests.support.nodes import Found
from tests.support.selection import QUICK_ON_CASSANDRA


def test_cassandra_starts_once_when_first_asked_for_and_stops_at_the_end(monkeypatch):
    events, found = [], Found("127.0.0.1:1", "this test")

    def start(cleanup):
        events.append("started")
        cleanup.callback(events.append, "stopped")
        return found

    monkeypatch.setattr(cassandra, "find_cassandra", start)
    provider = cassandra.Provider()
    address = provider.address()
    assert events == []
    with ThreadPoolExecutor(4) as workers:
        assert list(workers.map(cassandra.ask, [address] * 4)) == [found] * 4
    assert events == ["started"]
    provider.close()
    assert events == ["started", "stopped"]


def test_files_that_the_quick_tests_run_on_cassandra_exist():
    assert [path for path in QUICK_ON_CASSANDRA if not (CHECKOUT / path).is_file()] == []
