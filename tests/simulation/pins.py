"""Pin each planted bug to seeds that catch it. Run this after a change that makes the seeds play differently."""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from tests.simulation.bugs import BUGS
from tests.simulation.plot import USUAL_SEEDS, plot_of
from tests.simulation.simulated import simulate

COMMAND = "python -m tests.simulation.pins"
_FILE = Path(__file__).with_suffix(".json")
PINS = json.loads(_FILE.read_text())


def catching_seeds(name):
    """Usual seeds that between them break all of the bug's rules, or None. Its pinned seeds are tried first."""
    feature, plant, unbroken, namespaces = BUGS[name]
    pinned, catching = PINS.get(name, ()), []
    plots = {seed: plot_of(seed) for seed in USUAL_SEEDS}
    seeds = [seed for seed, plot in plots.items() if feature in plot.features and len(plot.namespaces) >= namespaces]
    seeds.sort(key=lambda seed: (seed not in pinned, len(plots[seed].features)))  # Small casts are the quickest.
    with pytest.MonkeyPatch.context() as patch:
        plant(patch)
        for seed in seeds:
            if broken := unbroken & {violation.rule for violation in simulate(seed).violations}:
                catching.append(seed)
                if not (unbroken := unbroken - broken):
                    return sorted(catching)
    return None


def main():
    parser = argparse.ArgumentParser(prog=COMMAND, description=__doc__)
    parser.add_argument("bugs", nargs="*", metavar="BUG", help="a name in breakages.py (default: all)")
    names = parser.parse_args().bugs or list(BUGS)
    if unknown := [name for name in names if name not in BUGS]:
        parser.error(f"bugs.py doesn't list {', '.join(unknown)}.")
    pins = dict(PINS)
    with ProcessPoolExecutor() as pool:
        for name, seeds in zip(names, pool.map(catching_seeds, names), strict=True):
            print(f"{name}: {seeds or 'NOT CAUGHT'}", flush=True)
            pins[name] = seeds
    lines = (f'  "{name}": {pins[name]}' for name in sorted(BUGS) if pins.get(name))
    _FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return all(pins[name] for name in names)


if __name__ == "__main__":
    sys.exit(not main())
