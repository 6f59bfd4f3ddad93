"""The write path. A record changes only by a swap of its row: effects ahead, the commit, then cleaning up behind."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

from prometheus_client import Counter

from activity_service.actors import Actor, current_actor
from activity_service.errors import Problem, Unavailable
from activity_service.journal.audit import Action, Actions
from activity_service.journal.log import Entry, Journal
from activity_service.jsontext import dumps
from activity_service.ledger.folds import Basis, Change, Fold, Rule
from activity_service.ledger.heads import Head
from activity_service.ledger.kinds import Effects, Kind, Step
from activity_service.ledger.rows import RowReader
from activity_service.memory.budgets import Account
from activity_service.runtime import Runtime
from activity_service.store import Put, Row, Swap, Transaction
from activity_service.store.formats import RELEASE_1_2
from activity_service.times import SECOND

T = TypeVar("T")
SWAPS = Counter("activity_swaps", "Swaps of records, by how they ended.", ["kind", "outcome"])

LONGEST_TRANSACTION = SECOND
_PATIENCE = 10 * SECOND
_MOST_SENDS = 12


class Overtaken(Problem):
    """The row is no longer the one that a change was tied to."""


class Ledger(RowReader[T]):
    def __init__(self, runtime: Runtime, journal: Journal, kind: Kind[T]) -> None:
        super().__init__(runtime, kind)
        self.listeners: list[Callable[[Entry, Head[T]], None]] = []
        """Told of each version that this process commits."""

        self._journal = journal
        self._folds: dict[str, Fold[T]] = {}
        self._swaps = {outcome: SWAPS.labels(kind.name, outcome.name.lower()) for outcome in Swap}
        journal.settlers[runtime.namespace, kind.name] = self.settle

    async def read(self, subject: str) -> T | None:
        return await self.current(subject, await self.head(subject))

    async def current(self, subject: str, head: Head[T]) -> T | None:
        """The item in a row that was just read. What time has done to it is committed first, so that it stays done."""
        await self._budgets.pace(head.size)
        now = self._runtime.clock()
        item = self.visible(head, now)
        if item is None or self.kind.advance(item, now) is item:
            return item
        return (await self.change(subject, lambda item, _: item, head=head)).after

    def change(
        self, subject: str, rule: Rule[T], *, head: Head[T] | None = None, tied: bool = False
    ) -> asyncio.Future[Step[T]]:
        """Apply a rule to the latest item, however often that takes.

        `head` is a guess at the row, which saves a read. A `tied` change applies to that row or raises `Overtaken`.
        The work runs in a task of its own, so a caller that is cancelled leaves nothing half done.
        """
        if subject not in self._folds:
            self._folds[subject] = Fold(self._runtime)
            self._runtime.tasks.spawn(self._take_turns(subject, head or self._kept(subject)))
        basis, is_overdue = head.write_id if head and tied else Basis.ANY, self._runtime.countdown(_PATIENCE)
        change = Change(rule, basis, is_overdue, asyncio.get_running_loop().create_future(), current_actor())
        self._folds[subject].changes.append(change)
        return change.result

    async def fence(self, subject: str, stamp: int, head: Head[T]) -> Head[T]:
        """Bring the row's stamp up to `stamp`. After that, no writer at that stamp or an earlier one can commit."""
        await self._budgets.pace(head.size)
        for attempt in range(8):
            if head.stamp >= stamp:
                return head
            fenced, row = self._successor(head, head.item, head.version, stamp, milestone=False)
            if await self._swap(subject, head, fenced, row) is Swap.APPLIED:
                return fenced
            await self._runtime.pause(attempt)
            head = await self.head(subject)
        raise Unavailable("The store did not confirm a write. Try again.")

    async def restore(self, subject: str, head: Head[T], item: T, version: int) -> bool:
        """Store an item from an export as it is. False if the row is no longer `head`."""
        with Account(self._budgets.keys) as room:
            while True:
                began = self._runtime.clock()
                stamp = max(began, head.stamp + 1)
                effects = self.kind.restoring(subject, Step(self.visible(head, stamp), item), stamp)
                if await room.cover(effects.weight):
                    return await self._commit(subject, head, item, version, effects, stamp, began) is not None

    async def settle(self, entry: Entry) -> bool:
        """End the doubt about a journal entry. True if it was committed."""
        return entry.write_id in (await self.fence(entry.subject, entry.stamp, await self.head(entry.subject))).lineage

    async def _take_turns(self, subject: str, guess: Head[T] | None) -> None:
        try:
            self._keep(subject, await self._folds[subject].run(guess, partial(self._attempt, subject)))
        finally:
            for change in self._folds.pop(subject).changes:
                change.result.cancel()

    async def _attempt(self, subject: str, changes: list[Change[T]], guess: Head[T] | None) -> Head[T] | None:
        """Answer the changes and return the row as it then stands, or return None for another attempt."""
        fold, head = self._folds[subject], guess or await self.head(subject)
        changes = await fold.portion(head, changes)
        began = self._runtime.clock()
        stamp = max(began, head.stamp + 1)
        steps, answers = self._apply(head, changes, stamp)
        if steps:
            effects = self.kind.effects(subject, steps, stamp)
            if actions := self._actions(subject, changes, answers):
                effects.audit, effects.milestone = dumps(actions), True
            if not await fold.room.cover(effects.weight):
                return None  # The stamp has aged during the wait. The next attempt has the room already.
            result = await self._commit(
                subject, head, steps[-1].after, head.version + len(steps), effects, stamp, began
            )
        else:
            result = None if guess else head  # No swap will check the guess, so these answers need a fresh read.
        if result:
            for change, answer in zip(changes, answers, strict=True):
                change.answer(answer)
        return result

    def _apply(
        self, head: Head[T], changes: list[Change[T]], now: int
    ) -> tuple[list[Step[T]], list[Step[T] | Problem]]:
        item = self.visible(head, now)
        steps: list[Step[T]] = []

        def follow(rule: "Rule[T]", actor: Actor | None = None) -> "Step[T]":
            nonlocal item
            before, after = item, rule(item, now)
            if after is not before:
                version, by = head.version + len(steps) + 1, self._runtime.author(actor)
                item = None if after is None else self.kind.revise(after, version, now, by)
                steps.append(Step(before, item))
            return Step(before, item)

        def advance(item: "T | None", now: int) -> "T | None":
            return None if item is None else self.kind.advance(item, now)

        follow(advance)
        if steps:  # What ended long ago may have expired since, too.
            item = self.visible(replace(head, item=item), now)
        answers: list[Step[T] | Problem] = []
        for change in changes:
            try:
                if change.basis not in (Basis.ANY, head.write_id):
                    raise Overtaken("The record changed meanwhile.")
                answers.append(Step(follow(change.rule, change.actor).before, follow(advance).after))
            except Problem as refusal:
                answers.append(refusal)
        return steps, answers

    def _actions(self, subject: str, changes: list[Change[T]], answers: list[Step[T] | Problem]) -> Actions:
        runtime, actions = self._runtime, Actions()
        for change, step in zip(changes, answers, strict=True):
            actor = change.actor if runtime.is_in_format(RELEASE_1_2) else None
            if (
                actor
                and isinstance(step, Step)
                and step.changed
                and (told := self.kind.action(subject, step, actor.verb))
            ):
                action = Action(*told, runtime.author(actor), actor.peer)
                actions.append((self.kind.audited_in(runtime.namespace, subject), action))
        return actions

    async def _commit(
        self, subject: str, head: Head[T], item: T | None, version: int, effects: Effects, stamp: int, began: int
    ) -> Head[T] | None:
        runtime = self._runtime
        new, row = self._successor(head, item, version, stamp, milestone=effects.milestone)
        entry = self._journal.entry(
            stamp, row["write_id"], self.kind.name, subject, effects.note, runtime.namespace, effects.audit
        )
        if stamp > began + runtime.skew:
            await self._store.write([self._journal.forward_notice(entry, began)])
        put, is_marked = self._journal.announcement(entry), not (effects.has_sequel or effects.audit)
        marked = put._replace(values=put.values | {"committed": True}) if is_marked else put
        outcome = await self._transact(subject, head, new, row, effects, marked, began)
        if outcome is None:
            await effects.ahead(self._store, put)
            # If it is too slow, a follower may have passed this stamp before the entry landed.
            if runtime.too_slow(began) or not await self._swap_for_certain(subject, head, new, row):
                return None
        elif outcome is Swap.LOST:
            return None
        new = self._packed(new, row["document"])
        for listener in self.listeners:
            listener(entry, new)
        with suppress(Unavailable):
            if outcome is None:
                await effects.behind(self._store)
            is_finished = await effects.finish(self._store)
            await self._journal.store_audit(entry)
            if is_finished and not (outcome and is_marked):
                self._journal.confirm(entry)
        return new

    async def _transact(
        self, subject: str, old: Head[T], new: Head[T], row: Row, effects: Effects, entry: Put, began: int
    ) -> Swap | None:
        """The three steps in one, where the store can. Nobody sees it coming and can fence it, so it must be prompt."""
        runtime = self._runtime
        if not self._store.has_transactions:
            return None
        is_late = runtime.countdown(min(LONGEST_TRANSACTION, runtime.settle - runtime.skew), since=began)
        if (mutations := await effects.all_at_once(entry)) is None:
            return None
        transaction = Transaction(self.kind.table, (subject,), old.write_id, row, self._ttl(new), mutations, is_late)
        if outcome := await self._store.transact(transaction):
            self._swaps[outcome].inc()
        return outcome

    def _successor(
        self, head: Head[T], item: T | None, version: int, stamp: int, *, milestone: bool
    ) -> tuple[Head[T], Row]:
        write_id = self._runtime.token()
        lineage = head.lineage.after(write_id, milestone=milestone)
        document = "" if item is None else dumps(item)
        row = {"write_id": write_id, "stamp": stamp, "version": version, "lineage": str(lineage), "document": document}
        return Head(write_id, stamp, version, lineage, item, len(document)), row

    async def _swap_for_certain(self, subject: str, old: Head[T], new: Head[T], row: Row) -> bool:
        """An unknown swap is sent again. If it then loses, it may have lost to itself, and the lineage tells."""
        is_overdue = self._runtime.countdown(_PATIENCE)
        for attempt in range(_MOST_SENDS):
            outcome = await self._swap(subject, old, new, row)
            if outcome is Swap.APPLIED or (outcome is Swap.LOST and attempt == 0):
                return outcome is Swap.APPLIED
            if outcome is Swap.LOST and (found := await self.head(subject)).write_id != old.write_id:
                if row["write_id"] in found.lineage or found.lineage.reaches(old.write_id):
                    return row["write_id"] in found.lineage
                break
            if is_overdue():
                break
            await self._runtime.pause(attempt, most=0.3)
        raise Unavailable("The store did not say whether the write was applied. Read the record, or try again.")

    async def _swap(self, subject: str, old: Head[T], new: Head[T], row: Row) -> Swap:
        outcome = await self._store.swap(self.kind.table, (subject,), old.write_id, row, self._ttl(new))
        self._swaps[outcome].inc()
        return outcome

    def _ttl(self, head: Head[T]) -> int:
        """A tombstone or an expired row stays for as long as a journal entry may ask about it."""
        end = head.stamp if head.item is None else self.kind.expires(head.item)
        return 0 if end is None else max(0, end - head.stamp) // SECOND + self._runtime.settings.journal_retention + 60
