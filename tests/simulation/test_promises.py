"""ACTIVITY_SIMULATION_SEEDS chooses the seeds: one (`17`), or a range with both its ends (`0-499`)."""

import os
import subprocess
import sys
from collections import Counter
from functools import cache

import pytest

from tests.simulation.features import all_features
from tests.simulation.plot import QUICK_SEED, USUAL_SEEDS, plot_of, seeds_in
from tests.simulation.simulated import simulate
from tests.simulation.weather import Fault
from tests.support.machine import CHECKOUT

# The tests share their runs, so they must share a process.
IN_ONE_PROCESS = pytest.mark.xdist_group("simulation")
usual_run = cache(simulate)


def shares_runs(test):
    return IN_ONE_PROCESS(pytest.mark.slow(test))


def marks_of(seed):
    return [IN_ONE_PROCESS] * (seed in USUAL_SEEDS) + [pytest.mark.slow] * (seed != QUICK_SEED)


def chosen_seeds():
    text = os.environ.get("ACTIVITY_SIMULATION_SEEDS")
    return seeds_in(text) if text else USUAL_SEEDS


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=marks_of(seed)) for seed in chosen_seeds()])
def test_every_promise_holds_through_faults(seed):
    violations = (usual_run if seed in USUAL_SEEDS else simulate)(seed).violations
    assert not violations, "\n".join(
        [f"Seed {seed} fails. Replay it with: python -m tests.simulation {seed}", *map(str, violations[:10])]
    )


@shares_runs
def test_the_runs_meet_every_kind_of_fault():
    met = sum((usual_run(seed).figures for seed in USUAL_SEEDS), Counter())
    assert [fault for fault in Fault if not met[fault]] == []


@shares_runs
def test_the_clients_meet_every_kind_of_answer():
    calls = [call for seed in USUAL_SEEDS for call in usual_run(seed).history.calls]
    replies = [call.reply for call in calls if isinstance(call.reply, dict)]
    assert {call.status or call.reply for call in calls} >= {200, 201, 204, 404, 409, 412, 503, "hung up", "cut off"}
    assert {reply.get("code") for reply in replies} >= {"entity_busy", "uuid_in_use", "state_regression"}
    assert {reply["error"]["code"] for reply in replies if reply.get("error")} >= {"replaced", "deadline_exceeded"}


@shares_runs
def test_the_checks_have_something_to_check():
    figures = sum((usual_run(seed).figures for seed in USUAL_SEEDS), Counter())
    assert figures["pages checked"] > figures["queries checked"] > 300
    assert figures["results owed"] > 1000
    assert figures["keys checked"] > 500
    assert all(figures[f"keys in periods of level {level}"] > 10 for level in (1, 2, 3))
    assert figures["transactions applied"] > 500 and figures["transactions lost"] and figures["transactions late"]
    assert figures["entries checked"] > 200
    assert figures["jobs counted"] > 100 and figures["leases that followed another"] > 30
    assert figures["events checked"] > 10 * figures["watchers checked"] > 500
    assert figures["attempts checked"] > 100 and figures["rare names checked"] > 100 and figures["ticks checked"] > 50
    assert figures["jobs owed to queries"] > 100 and figures["retries checked"] > 10 and figures["pauses checked"] > 10
    assert figures["turns after a wait"] > 30
    assert figures["slots checked, by concurrency"] > 50 and figures["slots checked, by group"] > 20
    assert figures["groups that ended by themselves"] > 15 and figures["groups called off"] > 5
    assert figures["members refused"] > 5
    assert figures["limited leases checked"] > 30 and figures["rated claims checked"] > 20
    assert figures["log lines checked"] > 200 and figures["appends repeated"] > 50
    assert figures["logs of a reused uuid"] > 2 and figures["results owed by task"] > 30
    assert figures["deliveries owed"] > 50 and figures["tries refused"] > 50
    assert figures["misses checked"] > 10 and figures["ticks that had a run"] > 1
    assert all(figures[f"request.{verb} audited"] > 10 for verb in ("cancel", "delete", "replace", "retry"))


@shares_runs
def test_every_feature_plays_in_two_namespaces_under_the_same_uuids():
    paired = [seed for seed in USUAL_SEEDS if len(plot_of(seed).namespaces) == 2]
    assert {feature for seed in paired for feature in plot_of(seed).features} == set(all_features())
    for seed in paired:
        calls = [call for call in usual_run(seed).history.calls if hasattr(call.operation, "uuid")]
        one, other = (
            {call.operation.uuid for call in calls if call.namespace == name} for name in plot_of(seed).namespaces
        )
        assert len(one & other) > min(len(one), len(other)) / 2


@shares_runs
def test_a_range_of_seeds_prints_the_faults_that_they_met():
    survey = subprocess.run(
        [sys.executable, "-m", "tests.simulation", "5-6"], cwd=CHECKOUT, capture_output=True, text=True
    )
    met = sum(usual_run(seed).figures[fault] for seed in (5, 6) for fault in Fault)
    assert f"in all {met:,} " in " ".join(survey.stdout.split())
    assert (survey.returncode, survey.stdout.splitlines()[-1]) == (0, "0 of 2 seeds failed.")


@shares_runs
def test_another_seed_is_another_history():
    assert len({usual_run(seed).history.digest() for seed in USUAL_SEEDS}) == len(USUAL_SEEDS)


@shares_runs
def test_a_seed_replays_its_history():
    assert simulate(1).history.lines() == usual_run(1).history.lines()


@shares_runs
@pytest.mark.parametrize("hash_seed", ["1", "2"])
def test_a_seed_replays_its_history_in_another_process(hash_seed):
    replay = subprocess.run(
        [sys.executable, "-m", "tests.simulation", "0"],
        cwd=CHECKOUT,
        env=os.environ | {"PYTHONHASHSEED": hash_seed},
        capture_output=True,
        text=True,
    )
    assert replay.stdout.splitlines() == usual_run(0).history.lines(), replay.stderr
