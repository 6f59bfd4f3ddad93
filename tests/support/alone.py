"""`@pytest.mark.alone`: no other test runs beside this one.

The service turns away a call that takes too long. A test that loads it fully would meet that limit or not, depending
on what the other test processes happened to be doing. Windows has no `flock`, so there it only runs at the end.
"""

import os
import sys
from pathlib import Path

import pytest


def _runs_alone(item):
    return item.get_closest_marker("alone") is not None


def pytest_configure(config):
    config.addinivalue_line("markers", "alone: runs at the end, with no other test beside it")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """At the end, the other processes have least left to do."""
    items.sort(key=_runs_alone)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """Locks the folder that xdist's workers share. It goes first, so the wait is outside a test's time limit."""
    if sys.platform == "win32" or not hasattr(item.config, "workerinput"):
        return (yield)
    import fcntl

    folder = os.open(Path(item.config.option.basetemp).parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX if _runs_alone(item) else fcntl.LOCK_SH)
        return (yield)
    finally:
        fcntl.flock(folder, fcntl.LOCK_UN)  # Closing is not enough if the test left a fork of this process behind.
        os.close(folder)
