"""`query:` topics: live lists, which requests enter, change in and leave."""

import asyncio
from functools import partial

from activity_service import jsontext
from activity_service.errors import Invalid
from activity_service.followers.followers import skipping
from activity_service.journal.log import Entry
from activity_service.ledger.heads import Head
from activity_service.live.mirror import Mirror
from activity_service.live.records import rendering_of
from activity_service.live.topics import Sink, Topic, persistently
from activity_service.memory.budgets import LIGHT_BYTES
from activity_service.runtime import Runtime
from activity_service.tracking.index.keys import built_in_texts
from activity_service.tracking.notes import read_note
from activity_service.tracking.record import Record
from activity_service.tracking.search.finder import SMALL_PAGE_BYTES, Finder
from activity_service.tracking.search.grants import as_granted, granted_queries, hiding_indices, may_query
from activity_service.tracking.search.labels import labels_asked, labels_of
from activity_service.tracking.search.plan import Position
from activity_service.tracking.search.query import Query, parse_query
from activity_service.watch.changes import Changes
from activity_service.watch.roster import Roster
from activity_service.web.endpoints import parse_parameters
from activity_service.web.tokens import Token

_PAGE = 200
_PAGES_AT_ONCE = 8
_SYNCING = ("syncing",)


class LiveLists:
    """Files each list under what could concern it, so that a write costs nothing for the lists that it doesn't.

    A list is filed under its members' uuids; under the values of one property that it asks for, or else under its
    states; and, during its snapshot, under everything.
    """

    def __init__(self, runtime: Runtime, changes: Changes[Record], finder: Finder) -> None:
        self.runtime = runtime
        self.finder = finder
        self._tail = changes.tail
        self.filed: Roster[_List] = Roster()
        self._reading = asyncio.Semaphore(_PAGES_AT_ONCE)
        self._large: dict[str, Head[Record]] = {}
        self._telling = False
        changes.audiences.append(self)

    def wants(self, entry: Entry) -> bool:
        if _SYNCING in self.filed or entry.subject in self.filed:
            return True
        after = read_note(entry.note).after if self.filed else None
        return after is not None and any(label in self.filed for label in labels_of(after.state, after.texts))

    def see(self, subject: str, head: Head[Record]) -> None:
        """A large record waits for its turn on the loop, unless a later version comes first."""
        self._large.pop(subject, None)
        if not self.filed:
            return
        if head.size <= LIGHT_BYTES or head.item is None or head.item.is_indexed:
            self._tell(subject, head)
            return
        self._large[subject] = head
        if not self._telling:
            self._telling = True
            self.runtime.tasks.spawn(self._tell_large())

    async def _tell_large(self) -> None:
        try:
            while self._large:
                subject = next(iter(self._large))
                await self.runtime.budgets.pace(self._large[subject].size)
                if head := self._large.pop(subject, None):
                    with skipping("tail", subject):
                        self._tell(subject, head)
        finally:
            self._telling = False

    def _tell(self, subject: str, head: Head[Record]) -> None:
        labels = labels_of(head.item.state, head.item.indexing.texts | built_in_texts(head.item)) if head.item else ()
        concerned = {each: None for label in (_SYNCING, subject, *labels) for each in self.filed.under(label)}
        for each in concerned:
            each.see(subject, head)

    async def serve(self, query: Query, sink: Sink) -> None:
        with _List(self, query, sink) as mirror, self._tail.watched(), self.filed.listing(labels_asked(query), mirror):
            with self.filed.listing([_SYNCING], mirror):
                await self._snapshot(query, sink, mirror)
                mirror.sync()
            await sink.ending.wait()

    async def _snapshot(self, query: Query, sink: Sink, mirror: "_List") -> None:
        await persistently(self.runtime, self._tail.place)
        after = None
        while after := await persistently(self.runtime, partial(self._send_page, query, after, sink, mirror)):
            pass

    async def _send_page(self, query: Query, after: Position | None, sink: Sink, mirror: "_List") -> Position | None:
        """A page is small and goes into the outbox whole, so nothing else is held while the reader is waited for."""
        async with sink.outbox.turn(), self._reading:
            page = await self.finder.page(query, _PAGE, after, SMALL_PAGE_BYTES)
            for record in page.records:
                mirror.snapshot(record.uuid, record)
            return page.next


class _List(Mirror[Record]):
    def __init__(self, lists: LiveLists, query: Query, sink: Sink) -> None:
        super().__init__(sink, lists.runtime.clock, rendering_of(lists.runtime, sink.token))
        self._lists = lists
        self._query = query
        self._granted = list(granted_queries(sink.token)) if sink.token else None

    def selects(self, item: Record) -> bool:
        return self._query.matches(item)

    def reveals(self, item: Record) -> bool:
        return self._granted is None or any(query.matches(item) for query in self._granted)

    def entered(self, subject: str) -> None:
        self._lists.filed.add(subject, self)

    def left(self, subject: str) -> None:
        self._lists.filed.remove(subject, self)


class QueryTopic(Topic):
    def __init__(self, lists: LiveLists, text: str) -> None:
        pairs = parse_parameters(text.removeprefix("?"))
        if paging := [name for name, _ in pairs if name in ("limit", "cursor")]:
            raise Invalid(f"topic: a live list has no pages, so it takes no {paging[0]}. Leave it out.")
        self._lists = lists
        self._query = query = parse_query(pairs)
        terms = [query.described(), query.states, query.first, query.last, *([] if query.with_members else [False])]
        self.key = f"query:{jsontext.digest(terms)}"

    def is_granted(self, token: Token) -> bool:
        return may_query(token, self._query)

    async def check(self) -> None:
        await self._lists.finder.plan(self._query)

    async def serve(self, sink: Sink) -> None:
        with hiding_indices(sink.token):
            await self._lists.serve(as_granted(self._query, sink.token), sink)
