"""Writers who repeat their calls to a request's log, readers who follow it, and an owner who uses its uuid again."""

import asyncio
import itertools
from collections import Counter, defaultdict
from contextlib import aclosing
from dataclasses import dataclass

from activity_service.request_logs.lines import lines_for
from tests.simulation.features.tracking import operations
from tests.simulation.history import NO_ANSWER, Violation
from tests.simulation.stage import Feature, Operation, exchange, new_uuid

EACH_LINE_SEEN = "a reader who follows a log sees each acknowledged line"
EACH_LINE_ONCE = "a log has each line once, in order"
NUMBERS_STAY = "a line's number never changes"
STARTS_EMPTY = "a reused uuid starts with an empty log"
LOG_GOES = "a log goes when its request goes"

_OWNERS, _WRITERS = 2, 3
_WIDTHS = (20, 1500, 1500, 12_000)  # Some calls share a row, and some fill several chunks.
_MOST_TRIES = 100


class Open(operations.Create):
    pass


class Discard(operations.Delete):
    pass


@dataclass(frozen=True)
class Append(Operation):
    uuid: str
    life: int
    """Counts the requests that this uuid has named. Only the checker reads it."""
    id: str
    count: int
    width: int
    writes = True

    @property
    def texts(self):
        return [f"{self.id}/{at}" for at in range(self.count)]

    @property
    def _lines(self):
        return [{"text": text.ljust(self.width)} for text in self.texts]

    async def direct(self, service):
        record = await service.tracker.read(self.uuid)
        lines = lines_for(record, self._lines, None, service.runtime.clock())
        return 200, {"lines": (await service.logs.append(record.life, lines, self.id)).count}

    async def over_http(self, session):
        body = {"lines": self._lines, "id": self.id}
        return await exchange(session, "POST", f"/v1/requests/{self.uuid}/log", json=body)


@dataclass(frozen=True)
class ReadLog(Operation):
    """Its reply has each line's number, and its text without the padding."""

    uuid: str
    life: int
    after: int
    limit: int

    async def direct(self, service):
        log, items = await service.logs.read((await service.tracker.read(self.uuid)).life), []
        async with aclosing(service.logs.lines(log, self.after)) as lines:
            async for number, line in lines:
                items.append((number, line.text.rstrip()))
                if len(items) == self.limit:
                    break
        return 200, items

    async def over_http(self, session):
        parameters = {"after": self.after, "limit": self.limit}
        status, page = await exchange(session, "GET", f"/v1/requests/{self.uuid}/log", params=parameters)
        return status, [(each["number"], each["text"].rstrip()) for each in page["items"]] if status == 200 else page


class Logs(Feature):
    """No log grows so large that lines are dropped."""

    def __init__(self, stage):
        super().__init__(stage)
        self._numbers = itertools.count(1)

    def actors(self):
        return [self._own(self.stage.random(f"owner of log {number}")) for number in range(_OWNERS)]

    async def _own(self, random):
        """A delete names its version, so that one which lands late spares the next request."""
        uuid = new_uuid(random)
        for life in itertools.count(1):
            if not (opened := await self._insist(Open(uuid, {}), random)).acknowledged:
                return
            writers = asyncio.gather(*(self._write(uuid, life, random) for _ in range(_WRITERS)))
            await asyncio.gather(writers, *(self._follow(uuid, life, writers, random) for _ in range(2)))
            await self._insist(ReadLog(uuid, life, 0, 50), random)
            if not self.stage.playing:
                return
            discarded = await self._insist(Discard(uuid, opened.reply["version"]), random)
            if not (discarded.acknowledged or discarded.refused):
                return

    async def _write(self, uuid, life, random):
        """Now and then it repeats an earlier call, as a proxy might."""
        sent = []
        for _ in range(random.randint(1, 4)):
            sent.append(Append(uuid, life, str(next(self._numbers)), random.randint(1, 4), random.choice(_WIDTHS)))
            await self._insist(sent[-1], random)
            if random.random() < 0.25:
                await self._insist(random.choice(sent), random)
            await asyncio.sleep(random.uniform(0, self.stage.rest))

    async def _follow(self, uuid, life, writers, random):
        after = 0
        while True:
            is_written = writers.done()
            call = await self._insist(ReadLog(uuid, life, after, random.choice((2, 5, 50))), random)
            if call.acknowledged and call.reply and call.reply[-1][0] > after:
                after = call.reply[-1][0]
            elif is_written:
                return
            else:
                await asyncio.sleep(random.uniform(0, 0.1 + self.stage.rest))

    async def _insist(self, operation, random):
        for _ in range(_MOST_TRIES):
            call = await self.stage.call(operation, random.uniform(0, 0.06) if random.random() < 0.15 else 5)
            if call.status not in (NO_ANSWER, 503):
                break
            await asyncio.sleep(random.uniform(0, 0.3))
        return call

    def check_history(self, history):
        lives = defaultdict(list)
        for call in history.of(Append, ReadLog):
            lives[call.operation.uuid, call.operation.life].append(call)
        # A call that had no answer may reach the service late, when its uuid names the next request.
        strays = {text for call in history.of(Append) if call.status == NO_ANSWER for text in call.operation.texts}
        for (_, life), calls in lives.items():
            appends = [call for call in calls if isinstance(call.operation, Append)]
            pages = [call for call in calls if isinstance(call.operation, ReadLog) and call.acknowledged]
            lines = sorted({(number, text) for page in pages for number, text in page.reply})
            self.figures["log lines checked"] += len(lines)
            self.figures["logs of a reused uuid"] += life > 1
            self.figures["appends repeated"] += len(appends) - len({call.operation for call in appends})
            yield from (Violation(EACH_LINE_SEEN, f"{call} {call.reply}") for call in calls if call.refused)
            yield from _each_once(lines, {text for call in appends for text in call.operation.texts} | strays, calls[0])
            yield from _in_order(appends, {text: number for number, text in lines})
            yield from _none_missed(appends, pages)

    def check_tables(self, dump):
        rows = [*dump.rows["log_chunk"], *(row for row in dump.rows["request_log"] if row["document"])]
        logs, requests = Counter(life.partition(":")[0] for life in {row["life"] for row in rows}), dump.requests()
        return [
            Violation(LOG_GOES, f"{uuid} has {count}") for uuid, count in logs.items() if count > (uuid in requests)
        ]


def _each_once(lines, sent, first_call):
    where = f"in the log of {first_call}"
    numbers, texts = Counter(number for number, _ in lines), Counter(text for _, text in lines)
    yield from (Violation(NUMBERS_STAY, f"line {each} changed {where}") for each in numbers if numbers[each] > 1)
    yield from (Violation(EACH_LINE_ONCE, f"{each} has two numbers {where}") for each in texts if texts[each] > 1)
    yield from (Violation(STARTS_EMPTY, f"{each} is {where}") for each in texts if each not in sent)


def _in_order(appends, numbers):
    """A call's lines lie together, before those of any call that was first sent after it was acknowledged."""
    first_tries = {call.operation: call for call in reversed(appends)}
    for call in appends:
        if not call.acknowledged:
            continue
        own = [numbers.get(text) for text in call.operation.texts]
        if None in own:
            yield Violation(EACH_LINE_SEEN, f"no reader saw all of {call}")
            continue
        later = [numbers.get(each.texts[0]) for each, first in first_tries.items() if first.began > call.ended]
        if own != list(range(own[0], own[0] + len(own))) or any(each and each <= own[-1] for each in later):
            yield Violation(EACH_LINE_ONCE, f"{call} has the numbers {own}, and later calls {later}")


def _none_missed(appends, pages):
    for page in pages:
        after, limit = page.operation.after, page.operation.limit
        known = max(
            (call.reply["lines"] for call in appends if call.acknowledged and call.ended < page.began), default=0
        )
        owed = max(len(page.reply), min(limit, known - after))
        if [number for number, _ in page.reply] != list(range(after + 1, after + owed + 1)):
            yield Violation(EACH_LINE_SEEN, f"{page} gave {page.reply}, when the log had {known} lines")


FEATURE = Logs
