"""Replays one seed: `python -m tests.simulation SEED` prints each call, then each violation."""

import sys

from tests.simulation.simulated import simulate

outcome = simulate(int(sys.argv[1]))
print(*outcome.history.lines(), *outcome.violations, sep="\n")
sys.exit(bool(outcome.violations))
