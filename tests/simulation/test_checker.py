"""A checker that can't fail proves nothing. Each test plants a bug, and names the rules that must report it."""

import pytest

from tests.simulation import breakages
from tests.simulation.features.feeds import EACH_POST_ONCE, Feeds
from tests.simulation.features.live import LAST_ARRIVES, NO_VERSION_BACK, Live
from tests.simulation.features.queues import COUNTS_EXACT, NO_WORK_LOST, ONE_LEASE, Queues
from tests.simulation.features.tracking import Tracking
from tests.simulation.features.tracking.index import DEADLINES_END, INDEX_EQUALS_ROWS
from tests.simulation.features.tracking.queries import NO_INVENTION, NO_MISS, ONCE_IN_ORDER
from tests.simulation.features.tracking.writes import (
    APPLIED_ONCE,
    IF_MATCH,
    NO_LOSS,
    NO_RETREAT,
    NO_TRACE,
    ONE_IN_FLIGHT,
)
from tests.simulation.simulated import simulate
from tests.simulation.stage import NO_CRASH

_MOST_SEEDS = 40

# Any seed may meet the fault that a bug needs. These rates make the first few meet it, to save time.
FAILURES = {"failures": 0.2, "delays": 0.002}
UNKNOWN_SWAPS = {"unknowns": 0.3}
RACES = {"stragglers": 0.15, "latency": 0.005, "delays": 0.002, "failures": 0, "unknowns": 0}

TRACKING_BUGS = [
    (breakages.keys_written_after_the_swap, {NO_MISS, INDEX_EQUALS_ROWS}, FAILURES),
    (breakages.unconditional_swap, {NO_LOSS}, RACES),
    (breakages.unknown_swap_taken_for_applied, {NO_LOSS}, UNKNOWN_SWAPS),
    (breakages.swap_that_lost_to_itself_taken_for_lost, {APPLIED_ONCE, NO_TRACE}, UNKNOWN_SWAPS),
    (breakages.if_match_ignored, {IF_MATCH}, RACES),
    (breakages.any_state_accepted, {NO_RETREAT}, RACES),
    (breakages.slow_create_not_fenced, {ONE_IN_FLIGHT}, RACES),
    (breakages.states_scanned_backwards, {NO_MISS}, RACES),
    (breakages.state_of_a_hit_not_checked, {NO_INVENTION}, FAILURES),
    (breakages.request_returned_at_every_key, {ONCE_IN_ORDER}, RACES),
    (breakages.no_sweep, {INDEX_EQUALS_ROWS}, FAILURES),
    (breakages.no_deadline_follower, {DEADLINES_END}, FAILURES),
    (breakages.repair_that_crashes, {NO_CRASH}, FAILURES),
]
LIVE_BUGS = [
    (breakages.no_slow_cursor, {LAST_ARRIVES}, {"delays": 0.03}),
    (breakages.rows_told_in_any_order, {NO_VERSION_BACK}, RACES),
]
QUEUE_BUGS = [
    (breakages.any_token_accepted, {ONE_LEASE}, RACES),
    (breakages.lease_that_never_runs_out, {NO_WORK_LOST}, RACES),
    (breakages.entries_counted_again, {COUNTS_EXACT}, FAILURES),
]
FEED_BUGS = [(breakages.post_dropped_before_its_entries, {EACH_POST_ONCE}, FAILURES)]
BUGS = [
    pytest.param(features, *bug, id=bug[0].__name__)
    for features, bugs in (
        ([Tracking], TRACKING_BUGS),
        ([Tracking, Live], LIVE_BUGS),
        ([Queues], QUEUE_BUGS),
        ([Feeds], FEED_BUGS),
    )
    for bug in bugs
]


@pytest.mark.parametrize(("features", "plant", "rules", "rates"), BUGS)
def test_the_checker_catches(features, plant, rules, rates, monkeypatch):
    plant(monkeypatch)
    broken = set()
    for seed in range(_MOST_SEEDS):
        broken |= {violation.rule for violation in simulate(seed, features, **rates).violations}
        if broken >= rules:
            break
    assert broken >= rules
