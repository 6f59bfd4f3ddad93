"""Each planted bug, with the feature in whose seeds it shows and the rules that must report it."""

from collections.abc import Callable
from typing import NamedTuple

from tests.simulation import breakages
from tests.simulation.audited import NONE_BEHIND_THE_READER, TIMED_BY_THE_READER
from tests.simulation.features.audit import AUDITED_ONCE, EACH_ACTION_AUDITED
from tests.simulation.features.deliveries import EACH_ATTEMPT_DELIVERED, Deliveries
from tests.simulation.features.failures import FAILURES_FOUND, NEVER_STALE, ONE_RETRY, PAUSE_HOLDS, Failures
from tests.simulation.features.feeds import EACH_POST_ONCE, Feeds
from tests.simulation.features.groups import (
    ALL_CANCELED,
    FAILURES_BOUNDED,
    GROUP_ENDS,
    MEMBERS_COUNTED,
    NO_CLAIM_AFTER_CANCEL,
    NOT_EARLY,
    ONE_VERDICT,
    Groups,
)
from tests.simulation.features.limits import NO_PERMIT_LEAKS, WITHIN_MAX_RUNNING, WITHIN_THE_RATE, Limits
from tests.simulation.features.lines import IN_ORDER, LINE_MOVES, NO_JUMPING, ONE_HOLDER, REPLACE_GOES_FIRST, Lines
from tests.simulation.features.live import LAST_ARRIVES, NO_VERSION_BACK, Live
from tests.simulation.features.logs import EACH_LINE_ONCE, EACH_LINE_SEEN, LOG_GOES, NUMBERS_STAY, STARTS_EMPTY, Logs
from tests.simulation.features.monitors import MISS_RECORDED, NO_FALSE_MISS, ONE_MISS, Monitors
from tests.simulation.features.names import Names
from tests.simulation.features.queues import COUNTS_EXACT, LEASE_ENDS, NO_WORK_LOST, ONE_LEASE, Queues
from tests.simulation.features.slots import NO_DEADLOCK, NO_SLOT_IDLE, SLOTS_IN_ORDER, WITHIN_THE_SLOTS, Slots
from tests.simulation.features.tracking import Tracking
from tests.simulation.features.tracking.index import DEADLINES_END, INDEX_EQUALS_ROWS, NEVER_TOO_LITTLE
from tests.simulation.features.tracking.queries import NO_INVENTION, NO_MISS, ONCE_IN_ORDER
from tests.simulation.features.tracking.writes import (
    APPLIED_ONCE,
    EXPIRED_IS_GONE,
    IF_MATCH,
    NO_LOSS,
    NO_RETREAT,
    NO_TRACE,
    ONE_IN_FLIGHT,
)
from tests.simulation.features.triggers import ONE_RUN_A_TICK, Triggers
from tests.simulation.features.webhooks import (
    EACH_EVENT_DELIVERED,
    NO_EVENT_INVENTED,
    ONE_ID,
    RETRIED_ON_TIME,
    Webhooks,
)
from tests.simulation.stage import NO_CRASH


class Bug(NamedTuple):
    feature: type
    plant: Callable
    rules: set[str]
    namespaces: int
    """The fewest that must play."""


_BY_FEATURE = {
    Tracking: [
        (breakages.keys_written_after_the_swap, {NO_MISS, NEVER_TOO_LITTLE}),
        (breakages.unconditional_swap, {NO_LOSS}),
        (breakages.unknown_swap_taken_for_applied, {NO_LOSS}),
        (breakages.swap_that_lost_to_itself_taken_for_lost, {APPLIED_ONCE, NO_TRACE}),
        (breakages.if_match_ignored, {IF_MATCH}),
        (breakages.any_state_accepted, {NO_RETREAT}),
        (breakages.slow_create_not_fenced, {ONE_IN_FLIGHT}),
        (breakages.exclusive_create_not_tied_to_its_row, {ONE_IN_FLIGHT}),
        (breakages.repair_deletes_at_the_clock, {NEVER_TOO_LITTLE}),
        (breakages.entry_settled_without_a_fence, {NONE_BEHIND_THE_READER}),
        (breakages.slow_write_committed, {NONE_BEHIND_THE_READER}),
        (breakages.expired_request_shown, {EXPIRED_IS_GONE}),
        (breakages.state_of_a_hit_not_checked, {NO_INVENTION}),
        (breakages.request_returned_at_every_key, {ONCE_IN_ORDER}),
        (breakages.earlier_days_left_out_of_the_history, {NO_MISS}),
        (breakages.shorter_periods_not_read, {NO_MISS}),
        (breakages.older_periods_taken_to_be_read, {NO_MISS}),
        (breakages.no_sweep, {INDEX_EQUALS_ROWS}),
        (breakages.hidden_key_given_up, {INDEX_EQUALS_ROWS}),
        (breakages.no_deadline_follower, {DEADLINES_END}),
        (breakages.repair_that_crashes, {NO_CRASH}),
    ],
    Live: [
        (breakages.watched_rows_not_polled, {LAST_ARRIVES}),
        (breakages.no_slow_cursor, {LAST_ARRIVES}),
        (breakages.rows_told_in_any_order, {NO_VERSION_BACK}),
    ],
    Queues: [
        (breakages.any_token_accepted, {ONE_LEASE}),
        (breakages.token_of_an_expired_lease_accepted, {LEASE_ENDS}),
        (breakages.lease_that_never_runs_out, {NO_WORK_LOST}),
        (breakages.entries_counted_again, {COUNTS_EXACT}),
        (breakages.open_minute_remembered_as_settled, {COUNTS_EXACT}),
    ],
    Deliveries: [(breakages.undelivered_claim_kept, {EACH_ATTEMPT_DELIVERED})],
    Names: [(breakages.states_scanned_backwards, {NO_MISS})],
    Triggers: [(breakages.tick_passed_without_a_run, {ONE_RUN_A_TICK})],
    Feeds: [(breakages.post_dropped_before_its_entries, {EACH_POST_ONCE})],
    Failures: [
        (breakages.index_of_failures_not_read, {FAILURES_FOUND}),
        (breakages.rows_of_a_query_remembered, {NEVER_STALE}),
        (breakages.each_retry_under_a_new_uuid, {ONE_RETRY}),
        (breakages.pause_not_checked_after_the_take, {PAUSE_HOLDS}),
        (breakages.audit_not_stored_by_a_follower, {EACH_ACTION_AUDITED}),
    ],
    Lines: [
        (breakages.turn_given_without_the_ticket, {ONE_HOLDER, ONE_IN_FLIGHT}),
        (breakages.last_come_first_served, {IN_ORDER}),
        (breakages.plain_post_blind_to_the_line, {NO_JUMPING}),
        (breakages.replacement_left_in_line, {REPLACE_GOES_FIRST}),
        (breakages.hand_over_not_finished_by_a_follower, {LINE_MOVES}),
        (breakages.audit_stored_again_under_a_new_id, {AUDITED_ONCE}),
    ],
    Slots: [
        (breakages.slot_freed_when_a_waiter_leaves, {WITHIN_THE_SLOTS}),
        (breakages.places_taken_at_random, {SLOTS_IN_ORDER}),
        (breakages.slot_not_handed_on_by_a_follower, {NO_SLOT_IDLE}),
        (breakages.slot_of_a_deleted_holder_kept, {NO_DEADLOCK}),
    ],
    Groups: [
        (breakages.first_max_running_kept, {WITHIN_THE_SLOTS}),
        (breakages.failures_not_counted_as_slots_are_freed, {FAILURES_BOUNDED}),
        (breakages.group_not_read_again_by_a_new_member, {NOT_EARLY}),
        (breakages.group_ended_by_its_counts_alone, {NOT_EARLY}),
        (breakages.members_not_counted_from_the_journal, {GROUP_ENDS}),
        (breakages.deleted_member_counted_as_a_success, {MEMBERS_COUNTED}),
        (breakages.tolerate_ignored, {ONE_VERDICT}),
        (breakages.group_not_read_by_a_claim, {NO_CLAIM_AFTER_CANCEL}),
        (breakages.cancel_not_finished_by_a_follower, {ALL_CANCELED}),
    ],
    Limits: [
        (breakages.permit_over_once_its_claim_commits, {WITHIN_MAX_RUNNING}),
        (breakages.permit_of_a_lease_that_ran_out_kept, {NO_PERMIT_LEAKS}),
        (breakages.rate_kept_by_each_instance_alone, {WITHIN_THE_RATE}),
    ],
    Logs: [
        (breakages.append_not_tied_to_its_row, {EACH_LINE_SEEN, NUMBERS_STAY}),
        (breakages.id_forgotten_once_its_lines_are_in_chunks, {EACH_LINE_ONCE}),
        (breakages.log_kept_under_the_uuid, {STARTS_EMPTY}),
        (breakages.no_sweep_of_logs, {LOG_GOES}),
    ],
    Webhooks: [
        (breakages.deliveries_not_made_from_the_journal, {EACH_EVENT_DELIVERED}),
        (breakages.stored_delivery_given_no_timer, {TIMED_BY_THE_READER}),
        (breakages.delivery_given_up_within_a_day, {EACH_EVENT_DELIVERED}),
        (breakages.events_before_the_put_delivered, {NO_EVENT_INVENTED}),
        (breakages.uncommitted_entry_taken_for_an_event, {NO_EVENT_INVENTED}),
        (breakages.new_id_for_each_try, {ONE_ID}),
    ],
    Monitors: [
        (breakages.monitor_forgets_that_it_is_down, {ONE_MISS}),
        (breakages.runs_not_noted_from_the_journal, {NO_FALSE_MISS}),
        (breakages.miss_not_recorded, {MISS_RECORDED}),
    ],
}
_IN_TWO_NAMESPACES = {
    Feeds: [
        (breakages.feed_entries_stored_without_their_prefix, {EACH_POST_ONCE}),
        (breakages.entries_handed_to_the_wrong_namespace, {EACH_POST_ONCE}),
    ],
    Queues: [(breakages.namespaces_counted_together, {COUNTS_EXACT})],
    Webhooks: [(breakages.namespace_never_marked_awake, {RETRIED_ON_TIME})],
}
BUGS = {
    plant.__name__: Bug(feature, plant, rules, namespaces)
    for namespaces, by_feature in ((1, _BY_FEATURE), (2, _IN_TWO_NAMESPACES))
    for feature, bugs in by_feature.items()
    for plant, rules in bugs
}
