"""The write path. A record changes only by a swap of its row: effects ahead, the commit, then cleaning up behind."""

import asyncio
import enum
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Literal, TypeVar

import msgspec
from cachetools import LRUCache
from prometheus_client import Counter

from activity_service.errors import Problem, Unavailable
from activity_service.journal.log import Entry, Journal
from activity_service.jsontext import MAX_BYTES, dumps, weight
from activity_service.ledger.heads import Head, Lineage
from activity_service.ledger.kinds import Effects, Kind, Step
from activity_service.memory.budgets import LIGHT_BYTES, Account
from activity_service.memory.packing import packed_type
from activity_service.runtime import Runtime
from activity_service.store import Row, Swap
from activity_service.times import SECOND

T = TypeVar("T")
Rule = Callable[[T | None, int], T | None]
"""From an item and the time to the next item. It returns the same object for no change, and raises to refuse."""

SWAPS = Counter("activity_swaps", "Swaps of records, by how they ended.", ["kind", "outcome"])

_PATIENCE = 10 * SECOND
_MOST_SENDS = 12
_MOST_IN_A_FOLD = 64
_CACHE_BYTES = 4 * 1024 * 1024
_CACHE_OVERHEAD = 500
_SHARED_BYTES = 16 * 1024 * 1024
_NEVER_PACKED_BYTES = 1024
_FOLDED_BYTES = MAX_BYTES // 2
_SKIMMED = 16  # Packing a row costs about this many times less than parsing it.

ROWS_A_READ = 32


class _Any(enum.Enum):
    ROW = enum.auto()


class Overtaken(Problem):
    """The row is no longer the one that a change was tied to."""


@dataclass(slots=True)
class _Change(Generic[T]):
    rule: Rule[T]
    basis: str | Literal[_Any.ROW] | None
    is_overdue: Callable[[], bool]
    answer: asyncio.Future[Step[T]]


class Ledger(Generic[T]):
    def __init__(self, runtime: Runtime, journal: Journal, kind: Kind[T]) -> None:
        self.kind = kind
        self.listeners: list[Callable[[str, Head[T]], None]] = []
        """Told of each version that this process commits."""
        self.committed: list[Callable[[Entry], None]] = []
        """Told of the journal entry of each such commit."""
        self.row_size = 0
        """The largest row in the latest read of several: a guess at those of the next."""
        self._runtime = runtime
        self._budgets = runtime.budgets
        self._store = runtime.store
        self._journal = journal
        self._decode = msgspec.json.Decoder(kind.item_type).decode
        self._decode_packed = msgspec.json.Decoder(packed_type(kind.item_type)).decode
        self._shared: LRUCache[tuple[str, int], Head[T]] = LRUCache(_SHARED_BYTES, lambda head: head.size + LIGHT_BYTES)
        self._waiting: dict[str, list[_Change[T]]] = {}
        self._copies: LRUCache[str, Head[T]] = LRUCache(_CACHE_BYTES, lambda head: head.size + _CACHE_OVERHEAD)
        self._swaps = {outcome: SWAPS.labels(kind.name, outcome.name.lower()) for outcome in Swap}

    async def head(self, subject: str) -> Head[T]:
        row = await self._store.get(self.kind.table, (subject,))
        return self.parse(row) if row else Head()

    async def heads(self, subjects: Sequence[str], at_once: int = ROWS_A_READ) -> dict[str, Head[T]]:
        (column,) = self.kind.table.key
        heads: dict[str, Head[T]] = dict.fromkeys(subjects, Head())
        for start in range(0, len(subjects), at_once):
            async with self.rows(subjects[start : start + at_once]) as rows:
                self.row_size = max((len(row["document"]) for row in rows), default=0)
                while rows:
                    await self._budgets.pace(len(rows[-1]["document"]) // _SKIMMED)
                    subject = rows[-1][column]
                    heads[subject] = self.parse(rows.pop())
        return heads

    def rows(self, subjects: Sequence[str]) -> AbstractAsyncContextManager[list[Row]]:
        """Those that exist, unparsed. They are charged to the budget until the block ends."""
        read = partial(self._store.get_many, self.kind.table, subjects)
        return self._budgets.rows.hold(read, lambda rows: sum(len(row["document"]) for row in rows))

    def parse(self, row: Row) -> Head[T]:
        """A large item is packed, and those who read one version of it at about the same time share it."""
        document = row["document"]
        if len(document) <= _NEVER_PACKED_BYTES:
            return _head(row, self._decode(document) if document else None, len(document))
        if shared := self._shared.get((row["write_id"], row["stamp"])):
            return shared
        text = document.encode()
        if weight(text) <= LIGHT_BYTES:
            return _head(row, self._decode(text), len(text))
        return self._share(_head(row, self._decode_packed(text), len(text)))

    def _share(self, head: Head[T]) -> Head[T]:
        if head.write_id and head.size < _SHARED_BYTES // 2:
            self._shared[head.write_id, head.stamp] = head
        return head

    def _packed(self, head: Head[T], document: str) -> Head[T]:
        """What was just committed, in the form in which it may be kept."""
        if head.size <= _NEVER_PACKED_BYTES or weight(text := document.encode()) <= LIGHT_BYTES:
            return head
        item = self._decode_packed(text)
        if worked_out := getattr(head.item, "__dict__", None):
            vars(item).update(worked_out)
        return self._share(replace(head, item=item, size=len(text)))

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

    def visible(self, head: Head[T], now: int) -> T | None:
        expires = None if head.item is None else self.kind.expires(head.item)
        return head.item if expires is None or max(now, head.stamp) < expires else None

    def change(
        self, subject: str, rule: Rule[T], *, head: Head[T] | None = None, tied: bool = False
    ) -> asyncio.Future[Step[T]]:
        """Apply a rule to the latest item, however often that takes.

        `head` is a guess at the row, which saves a read. A `tied` change applies to that row or raises `Overtaken`.
        The work runs in a task of its own, so a caller that is cancelled leaves nothing half done.
        """
        answer: asyncio.Future[Step[T]] = asyncio.get_running_loop().create_future()
        if subject not in self._waiting:
            self._waiting[subject] = []
            self._runtime.tasks.spawn(self._take_turns(subject, head))
        basis = head.write_id if head and tied else _Any.ROW
        self._waiting[subject].append(_Change(rule, basis, self._runtime.countdown(_PATIENCE), answer))
        return answer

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
        """Changes to one record wait here, and not in Paxos. All that are waiting are folded into one swap."""
        waiting = self._waiting[subject]
        fold: list[_Change[T]] = []
        lost, room = 0, Account(self._budgets.keys)
        try:
            guess = self._copies.pop(subject, None) if guess is None else guess
            while fold := self._next_fold(fold, waiting):
                try:
                    guess = await self._attempt(subject, fold, guess, lost, room)
                except Exception as error:
                    guess = None
                    for change in fold:
                        _answer(change, error)
                lost = 0 if guess else lost + 1
                if guess and waiting:
                    room.resize(0)
                    await self._runtime.pause(1)  # Without a gap, a busy instance would starve the others.
            self._keep(subject, guess)
        finally:
            room.resize(0)
            for change in (*fold, *self._waiting.pop(subject)):
                change.answer.cancel()

    def _next_fold(self, unanswered: list[_Change[T]], waiting: list[_Change[T]]) -> list[_Change[T]]:
        changes = unanswered + waiting
        for change in changes:
            if change.is_overdue():
                _answer(change, Unavailable("The write found no turn in time, and was not applied. Try again."))
        changes = [change for change in changes if not change.answer.done()]
        waiting[:] = changes[_MOST_IN_A_FOLD:]
        return changes[:_MOST_IN_A_FOLD]

    def _keep(self, subject: str, head: Head[T] | None) -> None:
        self._copies.pop(subject, None)
        if head and head.item is not None and head.size < _CACHE_BYTES // 16 and self.kind.worth_keeping(head.item):
            self._copies[subject] = head

    async def _attempt(
        self, subject: str, fold: list[_Change[T]], guess: Head[T] | None, lost: int, room: Account
    ) -> Head[T] | None:
        """Answer the changes and return the row as it then stands, or return None for another attempt."""
        if lost > 1:
            await self._runtime.pause(lost)
        head = guess or await self.head(subject)
        if head.size > LIGHT_BYTES:
            fold = fold[: max(1, _FOLDED_BYTES // head.size)]  # Each rule may go through the whole item.
            await self._budgets.pace(head.size)
        began = self._runtime.clock()
        stamp = max(began, head.stamp + 1)
        steps, answers = self._apply(head, fold, stamp)
        if steps:
            effects = self.kind.effects(subject, steps, stamp)
            if not await room.cover(effects.weight):
                return None  # The stamp has aged during the wait. The next attempt has the room already.
            result = await self._commit(
                subject, head, steps[-1].after, head.version + len(steps), effects, stamp, began
            )
        else:
            result = None if guess else head  # No swap will check the guess, so these answers need a fresh read.
        if result:
            for change, answer in zip(fold, answers, strict=True):
                _answer(change, answer)
        return result

    def _apply(self, head: Head[T], fold: list[_Change[T]], now: int) -> tuple[list[Step[T]], list[Step[T] | Problem]]:
        item = self.visible(head, now)
        steps: list[Step[T]] = []

        def follow(rule: "Rule[T]") -> "Step[T]":
            nonlocal item
            before, after = item, rule(item, now)
            if after is not before:
                item = None if after is None else self.kind.revise(after, head.version + len(steps) + 1, now)
                steps.append(Step(before, item))
            return Step(before, item)

        def advance(item: "T | None", now: int) -> "T | None":
            return None if item is None else self.kind.advance(item, now)

        follow(advance)
        if steps:  # What ended long ago may have expired since, too.
            item = self.visible(replace(head, item=item), now)
        answers: list[Step[T] | Problem] = []
        for change in fold:
            try:
                if change.basis not in (_Any.ROW, head.write_id):
                    raise Overtaken("The record changed meanwhile.")
                answers.append(Step(follow(change.rule).before, follow(advance).after))
            except Problem as refusal:
                answers.append(refusal)
        return steps, answers

    async def _commit(
        self, subject: str, head: Head[T], item: T | None, version: int, effects: Effects, stamp: int, began: int
    ) -> Head[T] | None:
        runtime = self._runtime
        new, row = self._successor(head, item, version, stamp, milestone=effects.milestone)
        entry = self._journal.entry(stamp, row["write_id"], self.kind.name, subject, effects.note)
        if stamp > began + runtime.skew:
            await self._store.write([self._journal.forward_notice(entry, began)])
        await effects.ahead(self._store, self._journal.announcement(entry))
        if runtime.too_slow(began):
            return None  # A follower may have passed this stamp before the entry landed.
        if not await self._swap_for_certain(subject, head, new, row):
            return None
        new = self._packed(new, row["document"])
        for listener in self.listeners:
            listener(subject, new)
        for told in self.committed:
            told(entry)
        await self._clean_up(effects, entry)
        return new

    async def _clean_up(self, effects: Effects, entry: Entry) -> None:
        with suppress(Unavailable):
            await effects.behind(self._store)
            if effects.is_finished:
                self._journal.confirm(entry)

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
        """A tombstone or an expired row stays for as long as a journal entry may ask about it."""
        end = new.stamp if new.item is None else self.kind.expires(new.item)
        ttl = 0 if end is None else max(0, end - new.stamp) // SECOND + self._runtime.settings.journal_retention + 60
        outcome = await self._store.swap(self.kind.table, (subject,), old.write_id, row, ttl)
        self._swaps[outcome].inc()
        return outcome


def _head(row: Row, item: T | None, size: int) -> Head[T]:
    return Head(row["write_id"], row["stamp"], row["version"], Lineage.parse(row["lineage"]), item, size)


def _answer(change: _Change[T], answer: Step[T] | Exception) -> None:
    if change.answer.done():
        return
    if isinstance(answer, Exception):
        change.answer.set_exception(answer)
    else:
        change.answer.set_result(answer)
