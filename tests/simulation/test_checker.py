"""A checker that can't fail proves nothing. Each test plants a bug, which the rules named for it must report."""

import warnings

import pytest

from tests.simulation.bugs import BUGS
from tests.simulation.pins import COMMAND, PINS, catching_seeds

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("bug", BUGS)
def test_the_usual_seeds_catch(bug):
    """They run just as `test_promises.py` runs them, where they pass."""
    seeds = catching_seeds(bug)
    assert seeds, f"No usual seed breaks all of {sorted(BUGS[bug].rules)}"
    if seeds != PINS.get(bug):
        warnings.warn(f"Its seeds had to be searched for. To save that time, run: {COMMAND}", stacklevel=1)
