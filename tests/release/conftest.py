from benchmarks.release import COMMITS
from tests.support.release import release, released_store_url

__all__ = ["release", "released_store_url"]


def pytest_generate_tests(metafunc):
    """A test runs against each release, unless it names its own."""
    named = [mark.args[0] for mark in metafunc.definition.iter_markers("parametrize")]
    if "release" in metafunc.fixturenames and "release" not in named:
        metafunc.parametrize("release", COMMITS, indirect=True, scope="session")
