"""`--quick` leaves out the tests that need much time, or more than Python, and says at the end what it left out.

What a test needs shows in its fixtures. One that is slow for a reason of its own takes `@pytest.mark.slow`.
"""

from collections import Counter

import pytest

QUICK_ON_CASSANDRA = (
    "tests/store/test_contract.py",
    "tests/tracking/test_creating.py",
    "tests/tracking/test_updating.py",
    "tests/tracking/search/test_queries.py",
    "tests/tracking/entities/test_exclusivity.py",
)
"""The store's contract, and the tracker's main tests."""

_LEFT_OUT = pytest.StashKey[Counter]()


def reason_to_leave_out(item):
    fixtures = set(item.fixturenames)
    if "browser" in fixtures:
        return "in a browser"
    if "release" in fixtures:
        return "against earlier releases"
    if "launch" in fixtures:
        return "with the service or a peer in a process of its own"
    if item.get_closest_marker("slow") or item.get_closest_marker("alone"):
        return "marked slow: seeds, planted bugs, real peers, load and installation"
    if _needs_cassandra(item) and not item.nodeid.startswith(QUICK_ON_CASSANDRA):
        return "on Cassandra"
    return None


def _needs_cassandra(item):
    """A fixture such as `store_url` asks for it only once it has its parameter."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    stores = [value for name, value in parameters.items() if name.endswith("store_url")]
    return "cassandra_contact" in item.fixturenames or "cassandra" in stores


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out what is slow, or needs more than Python")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out by --quick")
    config.stash[_LEFT_OUT] = Counter()


def pytest_collection_modifyitems(config, items):
    if not config.option.quick:
        return
    reasons = {item: reason_to_leave_out(item) for item in items}
    items[:] = [item for item, reason in reasons.items() if not reason]
    config.hook.pytest_deselected(items=[item for item, reason in reasons.items() if reason])
    config.stash[_LEFT_OUT] = Counter(filter(None, reasons.values()))
    if hasattr(config, "workeroutput"):
        config.workeroutput["left_out"] = dict(config.stash[_LEFT_OUT])


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node):
    """Every worker collects all the tests, so any one of them can tell."""
    if left_out := getattr(node, "workeroutput", {}).get("left_out"):
        node.config.stash[_LEFT_OUT] = Counter(left_out)


def pytest_unconfigure(config):
    """This comes after pytest's own summary."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter and not hasattr(config, "workerinput") and (left_out := config.stash.get(_LEFT_OUT, None)):
        reporter.write_line(f"Left out {left_out.total():,} tests, which `scripts/test --all` runs:")
        for reason, count in left_out.most_common():
            reporter.write_line(f"{count:>6,} {reason}")
