"""Bugs to plant in the real code. Each takes pytest's `monkeypatch`."""

import copy
import dataclasses
import itertools
from functools import partial
from types import SimpleNamespace
from uuid import UUID

from msgspec.structs import replace

from activity_service.feeds.fanout import FanOut
from activity_service.feeds.tables import FEED_ENTRY
from activity_service.followers.rounds import Marker
from activity_service.followers.sweep import Sweep
from activity_service.groups import tally
from activity_service.groups.chores import Chores
from activity_service.groups.roll import Roll
from activity_service.journal import audit
from activity_service.journal.reader import JournalReader
from activity_service.ledger.heads import Lineage
from activity_service.ledger.ledger import Ledger
from activity_service.ledger.locks import Locks, Taken
from activity_service.ledger.preconditions import Precondition
from activity_service.ledger.rebuild import Rebuild
from activity_service.live.mirror import Mirror
from activity_service.notifications import senders
from activity_service.notifications.checks import Checks
from activity_service.notifications.deliveries import Deliveries
from activity_service.notifications.dispatch import Dispatch
from activity_service.notifications.monitors import Monitors
from activity_service.notifications.webhooks import Subscription
from activity_service.queues import leasing, permits, retries, schedules
from activity_service.queues.dealer import Dealer
from activity_service.queues.pauses import Pauses
from activity_service.queues.permits import Gate
from activity_service.request_logs.logs import Logs
from activity_service.request_logs.tables import CALL, LOG
from activity_service.runtime import Runtime
from activity_service.service import Service
from activity_service.settings import Settings
from activity_service.statistics import counting
from activity_service.statistics.sums import Sums
from activity_service.store import Swap
from activity_service.store.namespaced import NamespacedStore
from activity_service.times import day_number
from activity_service.tracking import grouping, notes, rules, work
from activity_service.tracking.deadlines import Deadlines
from activity_service.tracking.entities import slots
from activity_service.tracking.entities.entities import Entities
from activity_service.tracking.index.effects import IndexEffects
from activity_service.tracking.index.repair import Repair
from activity_service.tracking.index.value_days import ValueDays
from activity_service.tracking.record import Members, Work, uuid_of
from activity_service.tracking.search.finder import Finder
from activity_service.tracking.search.query import Query
from activity_service.tracking.search.scanner import Scanner
from activity_service.tracking.tables import REQUEST
from activity_service.watch.changes import Changes
from activity_service.watch.tail import Tail
from tests.simulation.audited import AuditedEngine


async def _nothing(*_):
    return None


def keys_written_after_the_swap(patch):
    ahead, behind = IndexEffects.ahead, IndexEffects.behind

    async def journal_only(effects, store, entry):
        effects.entry = entry
        await store.write([entry])

    async def keys_then_cleaning(effects, store):
        await ahead(effects, store, effects.entry)
        await behind(effects, store)

    patch.setattr(IndexEffects, "ahead", journal_only)
    patch.setattr(IndexEffects, "behind", keys_then_cleaning)


def unconditional_swap(patch):
    swap = AuditedEngine.swap

    def overwrite(engine, table, key, expected, values, ttl):
        if table is REQUEST:
            expected = (engine.get(table, key) or {}).get(table.guard)
        return swap(engine, table, key, expected, values, ttl)

    patch.setattr(AuditedEngine, "swap", overwrite)


def unknown_swap_taken_for_applied(patch):
    swap = Ledger._swap

    async def hopeful(*arguments):
        outcome = await swap(*arguments)
        return Swap.APPLIED if outcome is Swap.UNKNOWN else outcome

    patch.setattr(Ledger, "_swap", hopeful)


def swap_that_lost_to_itself_taken_for_lost(patch):
    patch.setattr(Lineage, "__contains__", lambda *_: False)


def if_match_ignored(patch):
    patch.setattr(Precondition, "check", lambda *_: None)


def any_state_accepted(patch):
    update = rules.update

    def lenient(record, sent, now):
        return update(replace(record, state=0) if record.in_flight and "state" in sent else record, sent, now)

    patch.setattr(rules, "update", lenient)


def slow_create_not_fenced(patch):
    async def holder(locks, lock):
        record = await locks._ledger.read(lock.holder)
        return record if record and record.in_flight and record.ticket == lock.ticket else None

    patch.setattr(Locks, "holder", holder)


def exclusive_create_not_tied_to_its_row(patch):
    change = Ledger.change
    patch.setattr(Ledger, "change", lambda *arguments, tied=False, **options: change(*arguments, **options))


def entry_settled_without_a_fence(patch):
    settle = Repair.settle

    async def no_fence(subject, stamp, head):
        return head

    async def trusting(repair, entry):
        repair = copy.copy(repair)
        repair._ledger = copy.copy(repair._ledger)
        repair._ledger.fence = no_fence
        return await settle(repair, entry)

    patch.setattr(Repair, "settle", trusting)


def slow_write_committed(patch):
    patch.setattr(Runtime, "too_slow", lambda *_: False)


def repair_deletes_at_the_clock(patch):
    deletes = Repair._deletes

    def at_the_clock(repair, *arguments):
        return [delete._replace(stamp=repair._runtime.clock()) for delete in deletes(repair, *arguments)]

    patch.setattr(Repair, "_deletes", at_the_clock)


def expired_request_shown(patch):
    patch.setattr(Ledger, "visible", lambda ledger, head, now: head.item)


def states_scanned_backwards(patch):
    patch.setattr("activity_service.tracking.search.scanner.STATES", (2, 1, 0))


def state_of_a_hit_not_checked(patch):
    matches = Query.matches
    patch.setattr(Query, "matches", lambda query, record: matches(dataclasses.replace(query, states=(0, 1, 2)), record))


def request_returned_at_every_key(patch):
    verify = Finder._verify
    patch.setattr(Finder, "_verify", lambda finder, plan, _, *rest: verify(finder, plan, None, *rest))


def shorter_periods_not_read(patch):
    async def none(*_):
        for row in ():
            yield row

    patch.setattr(ValueDays, "shorter", none)


def older_periods_taken_to_be_read(patch):
    patch.setattr("activity_service.tracking.search.scanner._FIRST_PERIODS", 1)
    patch.setattr("activity_service.tracking.search.scanner._Round._has_enough", lambda *_: True)


def no_sweep(patch):
    patch.setattr(Sweep, "_step", _nothing)


def hidden_key_given_up(patch):
    async def once(rebuild, subject, head, missing):
        await rebuild._store.write(missing)
        return len(missing)

    patch.setattr(Rebuild, "_restore", once)


def no_deadline_follower(patch):
    patch.setattr(Deadlines, "_fail_overdue", _nothing)


def no_slow_cursor(patch):
    patch.setattr(Tail, "_read_slow", _nothing)


def rows_told_in_any_order(patch):
    patch.setattr(Changes, "_last_told", lambda *_: 0)
    patch.setattr(Mirror, "_is_new", lambda *_: True)


def any_token_accepted(patch):
    patch.setattr(work, "renew", lambda record, *_: record)


def token_of_an_expired_lease_accepted(patch):
    held = work.held
    for module in (work, leasing):
        patch.setattr(module, "held", lambda record, token, now: held(record, token, 0))


def undelivered_claim_kept(patch):
    patch.setattr(leasing, "unclaim", lambda token, record, now: record)


def tick_passed_without_a_run(patch):
    patch.setattr(schedules.Schedules, "_enqueue", _nothing)


def lease_that_never_runs_out(patch):
    claimable = Work.claimable.fget
    patch.setattr(Work, "claimable", property(lambda work: None if work.lease else claimable(work)))


def entries_counted_again(patch):
    read = counting._read_share
    patch.setattr(counting, "_read_share", lambda text: (0, read(text)[1]))


def post_dropped_before_its_entries(patch):
    process = FanOut._process

    async def hasty(fan_out, waiting, standing):
        await fan_out._posts.drop(waiting)
        return await process(fan_out, waiting, standing)

    patch.setattr(FanOut, "_process", hasty)


def repair_that_crashes(patch):
    patch.setattr(Repair, "settle", lambda *_: 1 / 0)


def index_of_failures_not_read(patch):
    read = Scanner._read

    async def forgetful(scanner, round_, leg, plan):
        if leg[0].definition.name != ",unsuccessful":
            await read(scanner, round_, leg, plan)

    patch.setattr(Scanner, "_read", forgetful)


def rows_of_a_query_remembered(patch):
    heads, remembered = Ledger.heads, {}

    async def stale(ledger, subjects, *rest):
        found = await heads(ledger, subjects, *rest)
        return {subject: remembered.setdefault(subject, head) if head.item else head for subject, head in found.items()}

    patch.setattr(Ledger, "heads", stale)


def each_retry_under_a_new_uuid(patch):
    numbers = itertools.count()
    patch.setattr(retries, "uuid_of_retry", lambda _: str(UUID(int=next(numbers), version=4)))


def pause_not_checked_after_the_take(patch):
    async def always(*_):
        return True

    patch.setattr(Pauses, "may_keep", always)


def turn_given_without_the_ticket(patch):
    unblock = rules.unblock
    patch.setattr(rules, "unblock", lambda ticket, *rest: unblock(None, *rest))


def last_come_first_served(patch):
    block = rules.block
    patch.setattr(rules, "block", lambda draft, place, *rest: block(draft, place and 1, *rest))


def plain_post_blind_to_the_line(patch):
    attempt = Entities._try

    async def pushy(entities, draft, entity, replace_holder):
        head = await entities._ledger.head(draft.uuid)
        taken = None if draft.waits or head.item else await entities._locks.take(entity, draft.uuid, head)
        if isinstance(taken, Taken):
            return await entities._commit(replace(draft, ticket=taken.ticket), head)
        return await attempt(entities, draft, entity, replace_holder)

    patch.setattr(Entities, "_try", pushy)


def replacement_left_in_line(patch):
    patch.setattr(Entities, "_push_through", lambda entities, uuid, _: entities._ledger.read(uuid))


def hand_over_not_finished_by_a_follower(patch):
    begin, idle = Repair.__init__, SimpleNamespace(advance=_nothing)
    patch.setattr(Repair, "__init__", lambda repair, runtime, ledger, *_: begin(repair, runtime, ledger, idle))


def deliveries_not_made_from_the_journal(patch):
    patch.setattr(Dispatch, "consume", _nothing)


def stored_delivery_given_no_timer(patch):
    make_sure_of = Deliveries.make_sure_of

    async def only_the_new(deliveries, wanted):
        await make_sure_of(deliveries, [each for each in wanted if not await deliveries.read(each.webhook, each.id)])

    patch.setattr(Deliveries, "make_sure_of", only_the_new)


def delivery_given_up_within_a_day(patch):
    patch.setattr(Settings, "retry_pauses", lambda _: [5, 300, 1800])


def events_before_the_put_delivered(patch):
    patch.setattr(Subscription, "covers", lambda *_: True)


def uncommitted_entry_taken_for_an_event(patch):
    settle = Repair.settle

    async def credulous(repair, entry):
        await settle(repair, entry)
        return True

    patch.setattr(Repair, "settle", credulous)


def new_id_for_each_try(patch):
    headers_of, numbers = senders.headers_of, itertools.count()
    patch.setattr(senders, "headers_of", lambda identity, *rest: headers_of(f"{identity}{next(numbers)}", *rest))


def monitor_forgets_that_it_is_down(patch):
    checked = Checks._checked
    patch.setattr(Checks, "_checked", lambda checks, monitor: checked(checks, replace(monitor, status="up")))


def runs_not_noted_from_the_journal(patch):
    patch.setattr(Monitors, "consume", _nothing)


def miss_not_recorded(patch):
    patch.setattr(Checks, "_record_miss", _nothing)


def watched_rows_not_polled(patch):
    patch.setattr(Changes, "_poll", _nothing)


def earlier_days_left_out_of_the_history(patch):
    puts_for = ValueDays.puts_for

    def only_the_latest(history, keys, **options):
        today = day_number(history._runtime.clock())
        return puts_for(history, [key for key in keys if key.day >= today - 1], **options)

    patch.setattr(ValueDays, "puts_for", only_the_latest)


def open_minute_remembered_as_settled(patch):
    of, seen = Sums.of, {}

    def hasty(sums, step, finer, written, moment, counted):
        part = sums, finer, finer.start_of(moment)
        first = {queue: seen.setdefault((*part, queue), counts) for queue, counts in written.items()}
        return of(sums, step, finer, first, moment, counted)

    patch.setattr(Sums, "of", hasty)


def audit_not_stored_by_a_follower(patch):
    begin = JournalReader.__init__

    def forgetful(reader, runtime, journal, *rest):
        journal = copy.copy(journal)
        journal.store_audit = _nothing
        begin(reader, runtime, journal, *rest)

    patch.setattr(JournalReader, "__init__", forgetful)


def audit_stored_again_under_a_new_id(patch):
    puts_of, numbers = audit.puts_of, itertools.count()
    patch.setattr(audit, "puts_of", lambda actions, stamp, _, now: puts_of(actions, stamp, str(next(numbers)), now))


def feed_entries_stored_without_their_prefix(patch):
    place = NamespacedStore._place

    def bare(store, table, key):
        return (table, key) if table.name == FEED_ENTRY.name else place(store, table, key)

    patch.setattr(NamespacedStore, "_place", bare)


def entries_handed_to_the_wrong_namespace(patch):
    consume = Service._consume

    def all_to_the_first(service, shard, entries, through):
        moved = [dataclasses.replace(entry, namespace=entries[0].namespace) for entry in entries]
        return consume(service, shard, moved, through)

    patch.setattr(Service, "_consume", all_to_the_first)


def namespaces_counted_together(patch):
    patch.setattr(counting, "qualified", lambda _, queue: queue)


def namespace_never_marked_awake(patch):
    patch.setattr(Marker, "__call__", _nothing)


def slot_freed_when_a_waiter_leaves(patch):
    check = slots.Slots._check

    async def counting(slots_, line, lives, suspects, terms):
        ended, unfinished = await check(slots_, line, lives, suspects, terms)
        for uuid in sorted(filter(None, suspects or ())):
            record = await slots_._requests.read(uuid)
            if lives and record and record.outcome == "canceled" and record.life not in lives:
                ended[lives[0]] = record.outcome
        return ended, unfinished

    patch.setattr(slots.Slots, "_check", counting)


def places_taken_at_random(patch):
    async def any_place(slots_, line, at_least=0):
        return slots_._runtime.random.randint(1, 1000)

    patch.setattr(slots.Slots, "take_place", any_place)


def slot_not_handed_on_by_a_follower(patch):
    patch.setattr(slots.Slots, "consume", _nothing)
    patch.setattr(slots.Slots, "advance_all", _nothing)


def slot_of_a_deleted_holder_kept(patch):
    check = slots.Slots._check

    async def only_the_complete(*arguments):
        ended, unfinished = await check(*arguments)
        return {life: outcome for life, outcome in ended.items() if outcome != "gone"}, unfinished

    patch.setattr(slots.Slots, "_check", only_the_complete)


def first_max_running_kept(patch):
    terms, first = slots.Slots._terms, {}

    async def remembered(slots_, line):
        found = await terms(slots_, line)
        return found._replace(limit=found.limit and first.setdefault((slots_, line), found.limit))

    patch.setattr(slots.Slots, "_terms", remembered)


def failures_not_counted_as_slots_are_freed(patch):
    patch.setattr(slots, "_has_failed", lambda *_: False)


def group_not_read_again_by_a_new_member(patch):
    patch.setattr(Roll, "confirm_open", _nothing)


def group_ended_by_its_counts_alone(patch):
    async def hasty(counter, group):
        await counter._requests.change(uuid_of(group), partial(tally._ended, group, Members()))

    patch.setattr(tally.Tally, "_end", hasty)


def members_not_counted_from_the_journal(patch):
    patch.setattr(tally.Tally, "consume", _nothing)
    patch.setattr(Chores, "sweep", _nothing)


def deleted_member_counted_as_a_success(patch):
    event_of = notes.member_event

    def lenient(step):
        event = event_of(step)
        return replace(event, outcome="succeeded") if event and step.after is None else event

    patch.setattr(notes, "member_event", lenient)


def tolerate_ignored(patch):
    verdict = grouping.verdict
    patch.setattr(grouping, "verdict", lambda group: verdict(replace(group, tolerate=0)))


def group_not_read_by_a_claim(patch):
    async def all_of_them(dealer, jobs):
        return jobs

    patch.setattr(Dealer, "_allowed", all_of_them)


def cancel_not_finished_by_a_follower(patch):
    for name in ("consume", "sweep"):
        patch.setattr(Chores, name, _nothing)


def permit_over_once_its_claim_commits(patch):
    patch.setattr(permits, "_end_of_lease", lambda *_: None)


def permit_of_a_lease_that_ran_out_kept(patch):
    patch.setattr(Gate, "_check", _nothing)


def rate_kept_by_each_instance_alone(patch):
    counts, report, own = Gate._counts, Gate.report, set()

    def noting(gate, limit, permit, **options):
        own.add((gate, permit.token[:12]))
        return report(gate, limit, permit, **options)

    patch.setattr(Gate, "report", noting)
    patch.setattr(Gate, "_counts", lambda gate, name, *rest: (gate, name) in own and counts(gate, name, *rest))


def append_not_tied_to_its_row(patch):
    change = Ledger.change

    def loose(ledger, subject, rule, *, head=None, tied=False):
        return change(ledger, subject, rule, head=head, tied=tied and ledger.kind.table is not LOG)

    patch.setattr(Ledger, "change", loose)


def id_forgotten_once_its_lines_are_in_chunks(patch):
    get = AuditedEngine.get
    patch.setattr(AuditedEngine, "get", lambda engine, table, key: None if table is CALL else get(engine, table, key))


def log_kept_under_the_uuid(patch):
    read, append = Logs.read, Logs.append
    patch.setattr(Logs, "read", lambda logs, life: read(logs, uuid_of(life)))
    patch.setattr(Logs, "append", lambda logs, life, *rest: append(logs, uuid_of(life), *rest))
    no_sweep_of_logs(patch)


def no_sweep_of_logs(patch):
    patch.setattr(Logs, "sweep", _nothing)
